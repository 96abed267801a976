// Calls and replies in the Redis protocol, in the shape of those in HTTP.
import { encode, type Word } from '../resp.js';
import { anyOf, type Call, probeFor, valueOfKey } from './calls.js';
import type { Reply } from './replies.js';

const OK = Buffer.from('+OK\r\n');

/** `commands` go together, and only the reply to the last is judged. */
function callOf(commands: Word[][], rest: Pick<Call, 'items' | 'servedIn' | 'probe'>): Call {
  return { method: 'RESP', path: '', headers: {}, head: encode(...commands), replies: commands.length, ...rest };
}

const setOf = (key: string, bytes: number): Word[] => [key, valueOfKey(key, bytes)];

export const respCalls = {
  auth: (token: string): Call => callOf([['AUTH', token]], { items: 1, servedIn: (reply) => Number(reply.equals(OK)) }),

  get(key: string, bytes: number): Call {
    const expected = encode([valueOfKey(key, bytes)]).subarray('*1\r\n'.length);
    return callOf([['GET', key]], { items: 1, servedIn: (reply) => Number(reply.equals(expected)) });
  },

  getMany(keys: readonly string[], bytes: number): Call {
    const servedIn = (reply: Buffer): number => Math.min(keys.length, Math.floor(reply.length / bytes));
    return callOf([['MGET', ...keys]], { items: keys.length, servedIn });
  },

  set(keys: readonly string[], bytes: number): Call {
    const words = [keys.length === 1 ? 'SET' : 'MSET', ...keys.flatMap((key) => setOf(key, bytes))];
    const servedIn = (reply: Buffer): number => (reply.equals(OK) ? keys.length : 0);
    return callOf([words], { items: keys.length, servedIn, probe: () => probeFor(anyOf(keys), bytes) });
  },

  transaction(keys: readonly string[], bytes: number): Call {
    const commands = [['MULTI'], ...keys.map((key) => ['SET', ...setOf(key, bytes)]), ['EXEC']];
    const servedIn = (reply: Buffer): number => reply.toString('latin1').split('+OK').length - 1;
    return callOf(commands, { items: keys.length, servedIn, probe: () => probeFor(anyOf(keys), bytes) });
  },

  /** Any command that answers with an integer. */
  counting: (...words: Word[]): Call => callOf([words], { items: 1, servedIn: (reply) => Number(reply[0] === 0x3a) }),
};

/** Splits the bytes of a RESP2 connection into replies, and makes nothing of their parts. */
export class RespReplyReader {
  #unread: Buffer | undefined;
  #pieces: Buffer[] = [];
  #itemsDue = 1;
  #bytesDue = 0;

  constructor(private readonly onReply: (reply: Reply) => void) {}

  push(chunk: Buffer): void {
    const input = this.#unread ? Buffer.concat([this.#unread, chunk]) : chunk;
    let [start, at] = [0, 0];
    while (at < input.length) {
      if (this.#bytesDue > 0) {
        const bytes = Math.min(this.#bytesDue, input.length - at);
        this.#bytesDue -= bytes;
        at += bytes;
      } else {
        const end = input.indexOf(0x0a, at);
        if (end < 0) break;
        this.#readLine(input.toString('latin1', at, end - 1));
        at = end + 1;
      }
      if (this.#itemsDue > 0 || this.#bytesDue > 0) continue;
      this.#finish(input.subarray(start, at));
      start = at;
    }
    if (at > start) this.#pieces.push(input.subarray(start, at));
    this.#unread = at < input.length ? input.subarray(at) : undefined;
  }

  #readLine(line: string): void {
    const size = Number(line.slice(1));
    this.#itemsDue += line[0] === '*' && size > 0 ? size - 1 : -1;
    if (line[0] === '$' && size >= 0) this.#bytesDue = size + 2;
  }

  #finish(last: Buffer): void {
    const body = this.#pieces.length === 0 ? last : Buffer.concat([...this.#pieces.splice(0), last]);
    const isError = body[0] === 0x2d;
    this.#itemsDue = 1;
    this.onReply({ status: isError ? 503 : 200, hasRetryAfter: isError && body.includes('for memory'), body });
  }
}
