import { isIP } from 'node:net';
import type { Redis } from 'ioredis';
import { Failure, UNTRUSTED } from '../../failure.js';
import type { Target } from '../../target.js';
import type { RedisAddress } from './address.js';

const PASSWORD_ADVICE = 'give the password in REDISCLI_AUTH or in the URL';

export interface RedisTarget extends RedisAddress {
  tls: Target['tls'];
  timeoutMs: number;
}

export type RedisCommand = [name: string, ...args: (string | number | Buffer)[]];

/** Redis's answer to one command, as opposed to a fault of the connection. */
export class Refusal extends Failure {
  constructor(
    message: string,
    /** The first word of the answer, such as `NOPERM`. */
    readonly code: string,
  ) {
    super(message);
  }
}

/** One connection to one server. It is never opened again, since a restarted server would not go on with a scan. */
export class RedisConnection {
  /** For messages. */
  readonly name: string;
  private fault: NodeJS.ErrnoException | undefined;
  private hasAnswered = false;

  private constructor(
    private readonly redis: Redis,
    private readonly target: RedisTarget,
  ) {
    this.name = `Redis at ${target.host.includes(':') ? `[${target.host}]` : target.host}:${target.port}`;
    // ioredis tells a command only that the connection has closed, so the cause is kept from here.
    redis.on('error', (error) => {
      this.fault ??= error;
    });
  }

  static async open(target: RedisTarget): Promise<RedisConnection> {
    const { host, port, isTls, tls, timeoutMs } = target;
    const { Redis } = await import('ioredis');
    const redis = new Redis({
      host,
      port,
      ...(isTls && { tls: { ...tls, ...(isIP(host) === 0 && { servername: host }) } }),
      protocol: 2,
      lazyConnect: true,
      enableReadyCheck: false,
      enableOfflineQueue: false,
      disableClientInfo: true,
      retryStrategy: null,
      connectTimeout: timeoutMs,
      socketTimeout: timeoutMs,
      disconnectTimeout: 0,
    });
    const connection = new RedisConnection(redis, target);
    try {
      await redis.connect().catch((error) => Promise.reject(connection.lost(error)));
      await connection.signIn();
    } catch (error) {
      connection.close();
      throw error;
    }
    return connection;
  }

  /** Sends them all at once. Text comes back as bytes, and an error as a `Refusal` in its command's place. */
  async pipeline(commands: readonly RedisCommand[]): Promise<unknown[]> {
    if (commands.length === 0) return [];
    const pipeline = this.redis.pipeline();
    for (const [name, ...args] of commands) pipeline.callBuffer(name, args);
    const replies = await pipeline.exec().catch((error) => Promise.reject(this.lost(error)));
    return (replies ?? []).map(([error, reply], index) => {
      if (error && error.name !== 'ReplyError') throw this.lost(error);
      this.hasAnswered = true;
      return error ? this.refusal(commands[index][0], error.message) : reply;
    });
  }

  async call<Reply>(...command: RedisCommand): Promise<Reply> {
    return accepted<Reply>((await this.pipeline([command]))[0]);
  }

  close(): void {
    this.redis.disconnect();
  }

  private async signIn(): Promise<void> {
    const { user, password } = this.target;
    if (password === undefined && user === '') return;
    const [reply] = await this.pipeline([['AUTH', ...(user === '' ? [] : [user]), password ?? '']]);
    // One that asks for no password has let us in already.
    if (reply instanceof Refusal && reply.code !== 'OPEN') throw reply;
  }

  private refusal(command: string, answer: string): Refusal {
    const [code] = answer.split(' ', 1);
    if (code === 'NOAUTH') throw new Failure(`${this.name} wants a password; ${PASSWORD_ADVICE}`);
    if (code === 'MOVED' || code === 'ASK') {
      throw new Failure(`${this.name} has handed keys to another master; run this again when its cluster has settled`);
    }
    if (command !== 'AUTH' || code === 'DENIED') return new Refusal(`${this.name} refused ${command}: ${answer}`, code);
    // An answer to AUTH may quote its arguments, so it is never repeated.
    if (/without any password|no password is set|^ERR unknown command/.test(answer)) return new Refusal('', 'OPEN');
    const isFull = answer.includes('max number of clients');
    return new Refusal(`${this.name} ${isFull ? 'takes no more clients' : 'refused the user or the password'}`, code);
  }

  private lost(error: Error): Failure {
    return new Failure(`no answer from ${this.name}: ${this.causeOf(this.fault ?? error)}`);
  }

  private causeOf({ code = '', message }: NodeJS.ErrnoException): string {
    const { isTls, timeoutMs } = this.target;
    const scheme = this.hasAnswered
      ? ''
      : isTls
        ? '; if it has no TLS, use redis://'
        : '; if it has TLS, use rediss://';
    if (code === 'ECONNREFUSED') return 'nothing listens there; check --from';
    if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return 'the name does not resolve; check --from';
    if (UNTRUSTED.test(code)) return `its certificate is not trusted (${message}); give its CA as --from-ca`;
    if (/^ERR_SSL_.*ALERT/.test(code)) return `it ended TLS (${code}); it may need a client certificate (--from-cert)`;
    if (code === 'ETIMEDOUT' || message.startsWith('Socket timeout')) {
      return `it was silent for ${timeoutMs / 1000} s (--timeout)${scheme}`;
    }
    // The parser's message quotes what it has read.
    if (message.includes('RESP type')) return "it does not speak Redis's protocol";
    if (message.includes('wrong version number')) return 'it does not speak TLS; use redis://';
    if (code !== '' && code !== 'ECONNRESET' && code !== 'EPIPE') return message.trim();
    return `it closed the connection${scheme}`;
  }
}

export function accepted<Reply>(reply: unknown): Reply {
  if (reply instanceof Refusal) throw reply;
  return reply as Reply;
}
