import type { TLSSocket } from 'node:tls';

/** Encrypted, it fits the buffer of 16 KiB that the handshake has left. */
const WRITE_BYTES_MAX = 16_000;
/** Each write takes a turn, so a long reply gets two full records at a time. */
const LONG = { fromBytes: 128 * 1024, writeBytes: 32 * 1024 };

type Done = (error?: Error | null) => void;
type Write = { chunk: Uint8Array | string; encoding: BufferEncoding };

const stepFor = (parts: Uint8Array[]): number =>
  parts.some(({ length }) => length >= LONG.fromBytes) ? LONG.writeBytes : WRITE_BYTES_MAX;

/**
 * Node.js encrypts each write into one buffer of its size, and keeps that for as long as the connection lasts. So
 * hundreds of clients that each once read a large value would hold more than all the limiters allow together.
 */
export function keepWritesShort(socket: TLSSocket): void {
  const write = socket._write.bind(socket);
  const writev = socket._writev?.bind(socket);

  function writeInTurn(parts: Uint8Array[], done: Done, stepBytes = stepFor(parts)): void {
    const part = parts.shift();
    if (part === undefined) {
      done();
      return;
    }
    if (part.length > stepBytes) parts.unshift(part.subarray(stepBytes));
    write(part.subarray(0, stepBytes), 'buffer' as BufferEncoding, (error) =>
      error ? done(error) : writeInTurn(parts, done, stepBytes),
    );
  }

  const bytesOf = ({ chunk, encoding }: Write): Uint8Array =>
    typeof chunk === 'string' ? Buffer.from(chunk, encoding) : chunk;

  socket._write = (chunk: Write['chunk'], encoding, done) => {
    if (chunk.length <= WRITE_BYTES_MAX) write(chunk, encoding, done);
    else writeInTurn([bytesOf({ chunk, encoding })], done);
  };
  socket._writev = (writes: Write[], done) => {
    const bytes = writes.reduce((sum, { chunk }) => sum + chunk.length, 0);
    if (writev && bytes <= WRITE_BYTES_MAX) writev(writes, done);
    else writeInTurn(writes.map(bytesOf), done);
  };
}
