// Node.js reads 64 KiB from a socket whenever it can, and as much again after a pause. With thousands of connections
// that alone would overrun the memory setting, so client sockets are read in small steps unless there is room for more.
import { Socket, type SocketConstructorOpts } from 'node:net';
import { TLSSocket } from 'node:tls';
import { noteGarbage } from '../base/garbage.js';

/** Enough for a usual request in one read. */
export const SMALL_READ_BYTES = 4096;
const scratch = Buffer.allocUnsafeSlow(64 * 1024);
const smallScratch = scratch.subarray(0, SMALL_READ_BYTES);

export interface Reader {
  /** The first `length` of `bytes` have arrived. They are on loan, and must be used or copied at once. */
  onBytes(bytes: Buffer, length: number): void;
  /** How much more there is room for, beyond a small read. */
  roomBytes(): number;
  /** The tenant of its last request, so that tenants get equal shares when TLS records wait for memory. */
  readonly tenant?: string;
}

/** Reads in steps on behalf of a TLS socket, before the bytes are decrypted. `tls/record-feed.ts` is the one. */
export interface Feed {
  follow(reader: Reader): void;
  readonly isHeldBack: boolean;
}

const feeds = new WeakMap<Socket, Feed>();

export function paceBy(secure: TLSSocket, feed: Feed): void {
  feeds.set(secure, feed);
}

/** Whether the client has sent bytes that wait for memory where its reader cannot see them. It is then not idle. */
export function isHeldBack(socket: Socket): boolean {
  return feeds.get(socket)?.isHeldBack ?? false;
}

/** Reads a connected socket into a reader. From then on, use only the socket that `createReader` is given. */
export function readInSteps<R extends Reader>(accepted: Socket, createReader: (socket: Socket) => R): R {
  const holder = accepted as Socket & { _handle?: object | null };
  const handle = holder._handle;
  let reader: R | undefined;
  if (accepted instanceof TLSSocket || !handle) {
    accepted.on('data', (chunk: Buffer) => {
      noteGarbage(chunk.length);
      reader?.onBytes(chunk, chunk.length);
    });
    reader = createReader(accepted);
    feeds.get(accepted)?.follow(reader);
    return reader;
  }
  // A server cannot be told to give its sockets `onread`, so the handle moves to a socket that has it.
  const onread = {
    buffer(): Buffer {
      const roomBytes = reader ? reader.roomBytes() : 0;
      if (roomBytes >= scratch.length) return scratch;
      return roomBytes > SMALL_READ_BYTES ? scratch.subarray(0, roomBytes) : smallScratch;
    },
    callback(length: number, bytes: Buffer): boolean {
      reader?.onBytes(bytes, length);
      return true;
    },
  };
  holder._handle = null;
  const socket = new Socket({ handle, onread, allowHalfOpen: true } as SocketConstructorOpts);
  // The server counts the first socket until it is destroyed.
  socket.once('close', () => accepted.destroy());
  reader = createReader(socket);
  socket.resume();
  return reader;
}
