import { writeSync, writevSync } from 'node:fs';
import type { Socket } from 'node:net';
import { keptCopy } from '../base/bytes.js';

type Handled = Socket & { _handle?: { fd?: number } | null; encrypted?: boolean };
type OnWritten = (error?: Error | null) => void;

/**
 * Hands bytes straight to the kernel, which nearly always takes them all. A stream's write makes a request object and
 * a tick for that case too, and those cost more than serving a read. What is left goes to the stream, with `onWritten`.
 * True if nothing was left, and so `onWritten` is not called.
 */
export function writeNow(socket: Handled, bytes: Uint8Array, onWritten: OnWritten): boolean {
  const written = writeDirectly(socket, bytes);
  if (written === bytes.length) return true;
  socket.write(written === 0 ? bytes : bytes.subarray(written), onWritten);
  return false;
}

/** The same for parts that are on loan. The stream gets a copy of what is left. */
export function writeLent(socket: Handled, parts: Uint8Array[], onWritten: OnWritten): void {
  let written = writeDirectly(socket, parts);
  socket.cork();
  for (const part of parts) {
    if (written < part.length) socket.write(keptCopy(part.subarray(written)), onWritten);
    written = Math.max(0, written - part.length);
  }
  socket.uncork();
}

/** Gives how many bytes the kernel took. */
function writeDirectly(socket: Handled, bytes: Uint8Array | Uint8Array[]): number {
  const isDirect = !socket.encrypted && socket.writableLength === 0 && socket.writable;
  // Windows has no descriptor for a socket.
  const fd = isDirect ? (socket._handle?.fd ?? -1) : -1;
  if (fd < 0) return 0;
  try {
    return Array.isArray(bytes) ? writevSync(fd, bytes) : writeSync(fd, bytes);
  } catch {
    // The socket is full or broken. The stream knows what to do about either.
    return 0;
  }
}
