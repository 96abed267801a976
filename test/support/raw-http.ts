import { once } from 'node:events';
import { connect } from 'node:net';

/** A client that sends exactly the bytes it is given, as Latin-1 text, and keeps all that comes back. */
export async function connectRaw(port: number) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true });
  let received = '';
  socket.on('error', () => {});
  socket.on('data', (chunk) => {
    received += chunk.toString('latin1');
  });
  const closed = new Promise<string>((resolve) => socket.on('close', () => resolve(received)));
  await once(socket, 'connect');
  return { socket, closed, received: () => received, send: (text: string) => socket.write(text, 'latin1') };
}

export function statusesIn(transcript: string) {
  return [...transcript.matchAll(/HTTP\/1\.1 (\d{3}) /g)].map((match) => Number(match[1]));
}
