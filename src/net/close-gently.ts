import type { Socket } from 'node:net';

export const LINGER_MS = 2000;

/** Closing with input unread sends a reset, which can wipe out the last reply. So input is dropped for a while first. */
export function closeGently(socket: Socket, lastWords = ''): void {
  socket.resume();
  socket.end(lastWords, () => {
    if (socket.destroyed) return;
    const timer = setTimeout(() => socket.destroy(), LINGER_MS);
    socket.once('close', () => clearTimeout(timer));
  });
}
