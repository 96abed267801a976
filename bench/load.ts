import { execFile, spawnSync } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';

export const CONNECTIONS = 64;

/** Whole HTTP requests, sent in turn and over again to a port on loopback. */
export interface Load {
  port: number;
  requests: readonly string[];
}

export interface LoadResult {
  perSecond: number;
  p99Ms: number;
  /** Broken connections, and statuses from 400 up. */
  errors: number;
}

export function rawRequest(method: string, path: string, body?: string): string {
  const length = body === undefined ? '' : `Content-Length: ${Buffer.byteLength(body)}\r\n`;
  return `${method} ${path} HTTP/1.1\r\nHost: localhost\r\n${length}\r\n${body ?? ''}`;
}

export const hasWrk = spawnSync('wrk', ['--version']).error === undefined;

export function runLoad(load: Load, seconds: number): Promise<LoadResult> {
  return hasWrk ? runWrk(load, seconds) : runSockets(load, seconds);
}

async function runWrk({ port, requests }: Load, seconds: number): Promise<LoadResult> {
  const folder = await mkdtemp(join(tmpdir(), 'shoal-bench-'));
  try {
    const file = join(folder, 'requests');
    await writeFile(file, requests.join('\0'));
    const options = ['-t1', `-c${CONNECTIONS}`, `-d${seconds}s`, '-s', 'bench/requests.lua'];
    const { stdout } = await promisify(execFile)('wrk', [...options, `http://127.0.0.1:${port}`, '--', file]);
    return JSON.parse(stdout.slice(stdout.lastIndexOf('{')));
  } finally {
    await rm(folder, { recursive: true });
  }
}

/** Stands in where wrk is not installed. It takes more of the processor, which pulls every ratio towards 1. */
async function runSockets({ port, requests }: Load, seconds: number): Promise<LoadResult> {
  const startMs = performance.now();
  const countByTenthMs = new Uint32Array(100_000);
  let [sent, answered, errors] = [0, 0, 0];

  const sockets = Array.from({ length: CONNECTIONS }, () => {
    const socket = connect({ host: '127.0.0.1', port, noDelay: true }).setEncoding('latin1');
    let received = '';
    let sentAtMs = 0;
    const send = (): void => {
      received = '';
      sentAtMs = performance.now();
      socket.write(requests[sent++ % requests.length]);
    };
    socket.on('connect', send).on('error', () => errors++);
    return socket
      .on('end', () => errors++)
      .on('data', (text) => {
        received += text;
        const headEnd = received.indexOf('\r\n\r\n');
        if (headEnd < 0 || received.length < headEnd + 4 + Number(/content-length: (\d+)/i.exec(received)?.[1])) return;
        if (Number(received.slice(9, 12)) >= 400) errors++;
        answered++;
        countByTenthMs[Math.min(Math.floor((performance.now() - sentAtMs) * 10), countByTenthMs.length - 1)]++;
        send();
      });
  });
  await new Promise((resolve) => setTimeout(resolve, seconds * 1000));
  for (const socket of sockets) socket.destroy();

  let seen = 0;
  const p99Tenths = countByTenthMs.findIndex((count) => {
    seen += count;
    return seen >= answered * 0.99;
  });
  return { perSecond: (answered * 1000) / (performance.now() - startMs), p99Ms: p99Tenths / 10, errors };
}
