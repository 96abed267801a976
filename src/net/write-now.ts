import { writeSync } from 'node:fs';
import type { Socket } from 'node:net';

type Handled = Socket & { _handle?: { fd?: number } | null; encrypted?: boolean };

/**
 * Hands bytes straight to the kernel, which nearly always takes them all. A stream's write makes a request object and
 * a tick for that case too, and those cost more than serving a read. What is left goes to the stream, with `onWritten`.
 * True if nothing was left, and so `onWritten` is not called.
 */
export function writeNow(socket: Handled, bytes: Uint8Array, onWritten: (error?: Error | null) => void): boolean {
  const isDirect = !socket.encrypted && socket.writableLength === 0 && socket.writable;
  // Windows has no descriptor for a socket.
  const fd = isDirect ? (socket._handle?.fd ?? -1) : -1;
  let written = 0;
  try {
    if (fd >= 0) written = writeSync(fd, bytes);
  } catch {
    // The socket is full or broken. The stream knows what to do about either.
  }
  if (written === bytes.length) return true;
  socket.write(written === 0 ? bytes : bytes.subarray(written), onWritten);
  return false;
}
