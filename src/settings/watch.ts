import { statSync } from 'node:fs';

const POLL_MS = 250;

/**
 * Calls `onChange` on SIGHUP, and when one of the files has changed and then stood still for one look, so that a
 * writer can finish. Call it before the first read of the files. Returns the function that stops it.
 *
 * It polls: change events are lost on network and container mounts, and do not follow a swapped link, which is how
 * Kubernetes updates a secret.
 */
export function watchFiles(paths: readonly string[], onChange: () => void): () => void {
  const look = (): string => paths.map(fingerprintOf).join();
  let reported = look();
  let previous = reported;
  const timer = setInterval(() => {
    const current = look();
    const isSettled = current === previous;
    previous = current;
    if (!isSettled || current === reported) return;
    reported = current;
    onChange();
  }, POLL_MS).unref();
  const onHangUp = (): void => onChange();
  process.on('SIGHUP', onHangUp);
  return () => {
    clearInterval(timer);
    process.off('SIGHUP', onHangUp);
  };
}

function fingerprintOf(path: string): string {
  try {
    const { dev, ino, size, mtimeNs, ctimeNs } = statSync(path, { bigint: true });
    return `${dev}:${ino}:${size}:${mtimeNs}:${ctimeNs}`;
  } catch {
    return 'unreadable';
  }
}
