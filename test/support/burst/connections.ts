// Connections to a client listener on loopback that send a call at once, however many are still unanswered.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { ignore } from '../../../src/base/runtime.js';
import { answerOf, connectHttp2 } from '../secure-request.js';
import type { Call } from './calls.js';
import { type Reply, ReplyReader } from './replies.js';
import { RespReplyReader, respCalls } from './resp.js';

/** Below the listen backlog, so that no attempt is dropped and has to be repeated. */
const OPENED_AT_ONCE = 200;

export interface Target {
  port: number;
  /** Of the Redis listener, and what signs in to it. */
  resp?: { port: number; token: string };
  /** The authority of the listener's certificate, if it has TLS. */
  ca?: string;
}

export interface Manner {
  /** Needs TLS. */
  http2?: boolean;
  resp?: boolean;
  /** How fast it reads, in HTTP/1.1. As fast as it can unless given. */
  bytesPerSecond?: number;
}

/** A reply, or why there is none. */
export type Outcome = Reply | string;

export interface Connection {
  readonly isOpen: boolean;
  /** `done` is called exactly once. */
  send(call: Call, done: (outcome: Outcome) => void): void;
  /** The unanswered calls end with `reason`. */
  close(reason: string): void;
}

class Pipeline implements Connection {
  readonly #unanswered: ((outcome: Outcome) => void)[] = [];
  #endReason: string | undefined;

  constructor(
    private readonly socket: Socket,
    { bytesPerSecond, resp }: Manner,
  ) {
    const reader = new (resp ? RespReplyReader : ReplyReader)((reply) => this.#unanswered.shift()?.(reply));
    socket.on('error', (error: NodeJS.ErrnoException) => this.close(error.code ?? error.message));
    socket.on('close', () => this.close('the node closed the connection'));
    socket.on('data', (chunk: Buffer) => {
      if (bytesPerSecond) {
        socket.pause();
        setTimeout(() => socket.resume(), (1000 * chunk.length) / bytesPerSecond);
      }
      reader.push(chunk);
    });
  }

  get isOpen(): boolean {
    return this.#endReason === undefined;
  }

  send(call: Call, done: (outcome: Outcome) => void): void {
    const { socket } = this;
    if (this.#endReason !== undefined) {
      done(this.#endReason);
      return;
    }
    for (let left = call.replies ?? 1; left > 1; left--) this.#unanswered.push(ignore);
    this.#unanswered.push(done);
    // The calls of one turn leave in one write.
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    socket.write(call.head);
    if (call.body?.length) socket.write(call.body);
  }

  close(reason: string): void {
    this.#endReason ??= reason;
    this.socket.destroy();
    for (const done of this.#unanswered.splice(0)) done(reason);
  }
}

async function openPipeline({ port, ca, resp }: Target, manner: Manner): Promise<Connection> {
  const redis = manner.resp ? resp : undefined;
  const address = { host: '127.0.0.1', port: redis?.port ?? port };
  const socket = ca ? connectTls({ ...address, ca }) : connect(address);
  await once(socket, ca ? 'secureConnect' : 'connect');
  const pipeline = new Pipeline(socket.setNoDelay(), manner);
  if (redis) await new Promise((resolve) => pipeline.send(respCalls.auth(redis.token), resolve));
  return pipeline;
}

async function openHttp2({ port, ca }: Target): Promise<Connection> {
  const session = connectHttp2(port, { ca });
  await once(session, 'remoteSettings');
  const isOpen = (): boolean => !session.closed && !session.destroyed;
  return {
    get isOpen() {
      return isOpen();
    },
    send({ method, path, headers, body }, done) {
      if (!isOpen()) return done('the node closed the connection');
      const stream = session.request({ ':method': method, ':path': path, ...headers }, { endStream: !body });
      if (body) stream.end(body);
      answerOf(stream).then(
        (answer) => done({ ...answer, hasRetryAfter: 'retry-after' in answer.headers }),
        (error: Error) => done(error.message),
      );
    },
    close: (reason) => session.destroy(new Error(reason)),
  };
}

/** One connection for each of `manners`, all open before `use` is called. What is unanswered after `limitMs` fails. */
export async function withConnections<T>(
  target: Target,
  manners: readonly Manner[],
  limitMs: number,
  use: (connections: Connection[]) => Promise<T>,
): Promise<T> {
  const connections: Connection[] = [];
  const closeAll = (): void => {
    for (const connection of connections) connection.close(`no reply in ${limitMs / 1000} s`);
  };
  let timer: NodeJS.Timeout | undefined;
  try {
    for (let start = 0; start < manners.length; start += OPENED_AT_ONCE) {
      const wave = manners.slice(start, start + OPENED_AT_ONCE);
      connections.push(
        ...(await Promise.all(wave.map((manner) => (manner.http2 ? openHttp2(target) : openPipeline(target, manner))))),
      );
    }
    timer = setTimeout(closeAll, limitMs);
    return await use(connections);
  } finally {
    clearTimeout(timer);
    closeAll();
  }
}
