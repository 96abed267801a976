// Requests whose bytes are made before the load starts, each with a way to judge its reply.
import { pack } from 'msgpackr';

/** A key to read back, and what must be true of its value, which is undefined for a miss. */
export interface Probe {
  key: string;
  holds(value: Buffer | undefined): boolean;
}

interface Request {
  method: string;
  path: string;
  headers?: Record<string, string>;
  body?: Buffer;
  items: number;
  /** How many of the items a reply with status 200 has served. */
  servedIn(reply: Buffer): number;
  /** For a write, of which every item was served. */
  probe?(reply: Buffer): Probe;
}

export interface Call extends Request {
  headers: Record<string, string>;
  /** The request line and the headers, in HTTP/1.1. */
  head: Buffer;
  /** How many it gets, of which the last counts. 1 unless given. */
  replies?: number;
}

export type Format = 'json' | 'msgpack';

const MSGPACK_HEADERS = { 'content-type': 'application/msgpack', accept: 'application/msgpack' };

export const anyOf = <T>(list: readonly T[]): T => list[Math.floor(Math.random() * list.length)];

/** Bytes that belong to this key alone. */
export const valueOfKey = (key: string, bytes: number): Buffer => Buffer.alloc(bytes, `${key};`);

/** Counts the results in which `flag` is true. Parsing the reply would take processor time from the nodes. */
function counterOf(flag: string, format: Format): (reply: Buffer) => number {
  const mark = format === 'json' ? Buffer.from(`"${flag}":true`) : Buffer.concat([pack(flag), pack(true)]);
  return (reply) => {
    let count = 0;
    for (let at = reply.indexOf(mark); at >= 0; at = reply.indexOf(mark, at + mark.length)) count++;
    return count;
  };
}

export const probeFor = (key: string, bytes: number): Probe => ({
  key,
  holds: (value) => value?.equals(valueOfKey(key, bytes)) === true,
});

/** The calls of the holder of one token. Keys must need no escaping. */
export class Calls {
  constructor(private readonly token: string) {}

  get(key: string, value: Buffer): Call {
    const servedIn = (reply: Buffer): number => Number(reply.equals(value));
    return this.#build({ method: 'GET', path: `/v1/cache/${key}`, items: 1, servedIn });
  }

  put(key: string, bytes: number): Call {
    const [path, body] = [`/v1/cache/${key}`, valueOfKey(key, bytes)];
    return this.#build({ method: 'PUT', path, body, items: 1, servedIn: () => 1, probe: () => probeFor(key, bytes) });
  }

  increment(key: string): Call {
    const probe = (reply: Buffer): Probe => {
      const { value: reached } = JSON.parse(reply.toString());
      return { key, holds: (value) => Number(value?.toString()) >= reached };
    };
    const body = Buffer.alloc(0);
    return this.#build({ method: 'POST', path: `/v1/incr/${key}`, body, items: 1, servedIn: () => 1, probe });
  }

  /** Every key must have a value of `bytes`. */
  batchGet(keys: readonly string[], bytes: number, format: Format = 'json'): Call {
    const found = counterOf('found', format);
    const servedIn = (reply: Buffer): number => Math.min(found(reply), Math.floor(reply.length / bytes));
    return this.#batch('get', { keys }, format, { items: keys.length, servedIn });
  }

  batchPut(keys: readonly string[], bytes: number, format: Format = 'json'): Call {
    const items = keys.map((key) => {
      const value = valueOfKey(key, bytes);
      return { key, value: format === 'json' ? value.toString() : value };
    });
    const probe = probeFor(anyOf(keys), bytes);
    const servedIn = counterOf('stored', format);
    return this.#batch('put', { items }, format, { items: keys.length, servedIn, probe: () => probe });
  }

  batchDelete(keys: readonly string[]): Call {
    const probe: Probe = { key: anyOf(keys), holds: (value) => value === undefined };
    const servedIn = counterOf('deleted', 'json');
    return this.#batch('delete', { keys }, 'json', { items: keys.length, servedIn, probe: () => probe });
  }

  #batch(verb: string, content: object, format: Format, rest: Pick<Request, 'items' | 'servedIn' | 'probe'>): Call {
    const body = format === 'json' ? Buffer.from(JSON.stringify(content)) : pack(content);
    const headers = format === 'json' ? { 'content-type': 'application/json' } : MSGPACK_HEADERS;
    return this.#build({ method: 'POST', path: `/v1/cache/batch/${verb}`, headers, body, ...rest });
  }

  #build(request: Request): Call {
    const headers: Call['headers'] = { authorization: `Bearer ${this.token}`, ...request.headers };
    if (request.body) headers['content-length'] = String(request.body.length);
    const lines = Object.entries(headers).map(([name, value]) => `${name}: ${value}\r\n`);
    const head = Buffer.from(`${request.method} ${request.path} HTTP/1.1\r\nhost: localhost\r\n${lines.join('')}\r\n`);
    return { ...request, headers, head };
  }
}
