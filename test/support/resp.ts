// A Redis client that hides nothing, and Redis listeners in this process:
//
//   const client = await connect(port);
//   expect(await client.send('SET', 'a', 1)).toBe('+OK');
//   expect(await client.pipeline(['GET', 'a'], ['TTL', 'a'])).toEqual(['1', -1]);
import { once } from 'node:events';
import { createConnection, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { PolicyAuthenticator } from '../../src/auth/authenticator.js';
import { policyOfToken } from '../../src/auth/policy.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { Admission, type AdmissionOptions } from '../../src/net/admission.js';
import { RequestObserver } from '../../src/net/observer.js';
import type { Timeouts } from '../../src/net/timeouts.js';
import { RespListener } from '../../src/protocols/resp/listener.js';
import { createServices, type NodeFacts } from '../../src/protocols/resp/services.js';
import { startLocalCluster } from './local-cluster.js';

/** Text is sent as UTF-8. */
export type Word = string | number | bigint | Uint8Array;
/** A status or an error keeps its first character. All text has one character for each byte. A map is flat. */
export type Parsed = string | number | bigint | null | Parsed[];

export function encode(...commands: readonly (readonly Word[])[]): Buffer {
  const parts: Uint8Array[] = [];
  for (const words of commands) {
    parts.push(Buffer.from(`*${words.length}\r\n`));
    for (const word of words) {
      const bytes = word instanceof Uint8Array ? word : Buffer.from(String(word));
      parts.push(Buffer.from(`$${bytes.length}\r\n`), bytes, Buffer.from('\r\n'));
    }
  }
  return Buffer.concat(parts);
}

/** Undefined if the reply is not whole. */
function parse(bytes: Buffer, at: number): [Parsed, end: number] | undefined {
  const lineEnd = bytes.indexOf('\r\n', at);
  if (lineEnd < 0) return undefined;
  const [type, line] = [String.fromCharCode(bytes[at]), bytes.toString('latin1', at + 1, lineEnd)];
  let end = lineEnd + 2;
  if (type === '+' || type === '-') return [type + line, end];
  if (type === ':') return [Number.isSafeInteger(Number(line)) ? Number(line) : BigInt(line), end];
  if (type === '_' || line === '-1') return [null, end];
  const size = Number(line);
  if (type === '$' || type === '=') {
    return end + size + 2 > bytes.length ? undefined : [bytes.toString('latin1', end, end + size), end + size + 2];
  }
  if (!'*%~'.includes(type)) throw new Error(`not a reply: ${JSON.stringify(type + line)}`);
  const items: Parsed[] = [];
  while (items.length < (type === '%' ? 2 * size : size)) {
    const item = parse(bytes, end);
    if (!item) return undefined;
    items.push(item[0]);
    end = item[1];
  }
  return [items, end];
}

export class RespClient {
  /** Resolves when the connection has closed. */
  readonly closed: Promise<unknown>;
  #chunks: Buffer[] = [];
  #onChange: (() => void) | undefined;
  #turn: Promise<unknown> = Promise.resolve();

  constructor(readonly socket: Socket) {
    socket.on('error', () => {});
    socket.on('data', (chunk) => {
      this.#chunks.push(chunk);
      this.#onChange?.();
    });
    this.closed = new Promise((resolve) => socket.on('close', resolve)).then(() => this.#onChange?.());
  }

  async send(...words: Word[]): Promise<Parsed> {
    return (await this.pipeline(words))[0];
  }

  pipeline(...commands: Word[][]): Promise<Parsed[]> {
    this.socket.write(encode(...commands));
    return this.read(commands.length);
  }

  async read(count: number): Promise<Parsed[]> {
    return (await this.readWithBytes(count)).map(({ reply }) => reply);
  }

  /** Rejects if the connection closes first. Calls get their replies in order. */
  readWithBytes(count: number): Promise<{ reply: Parsed; bytes: Buffer }[]> {
    const result = this.#turn.then(() => this.#read(count));
    this.#turn = result.catch(() => {});
    return result;
  }

  /** What came and was not read. */
  get unread(): string {
    return Buffer.concat(this.#chunks).toString('latin1');
  }

  close(): void {
    this.socket.destroy();
  }

  async #read(count: number) {
    const replies: { reply: Parsed; bytes: Buffer }[] = [];
    for (;;) {
      let bytes = this.#chunks.length === 1 ? this.#chunks[0] : Buffer.concat(this.#chunks);
      for (let next = parse(bytes, 0); next && replies.length < count; next = parse(bytes, 0)) {
        replies.push({ reply: next[0], bytes: bytes.subarray(0, next[1]) });
        bytes = bytes.subarray(next[1]);
      }
      this.#chunks = bytes.length > 0 ? [bytes] : [];
      if (replies.length === count) return replies;
      if (this.socket.closed) throw new Error(`the connection closed after ${replies.length} of ${count} replies`);
      await new Promise<void>((resolve) => {
        this.#onChange = resolve;
      });
    }
  }
}

export async function connect(port: number, options: { password?: string; tls?: ConnectionOptions } = {}) {
  const target = { host: '127.0.0.1', port, noDelay: true };
  const socket = options.tls ? connectTls({ ...target, ...options.tls }) : createConnection(target);
  await once(socket, options.tls ? 'secureConnect' : 'connect');
  const client = new RespClient(socket);
  const reply = options.password === undefined ? '+OK' : await client.send('AUTH', options.password);
  if (reply !== '+OK') throw new Error(`AUTH gave ${reply}`);
  return client;
}

export interface LocalRespOptions {
  /** 3 unless given. */
  size?: number;
  /** Without one, no client need sign in. */
  token?: string;
  valueBytesMax?: number;
  connectionsMax?: number;
  admission?: Partial<AdmissionOptions>;
  timeouts?: Partial<Timeouts>;
}

/** A local cluster with a listener on each node. They let anyone in, until `auth.policy` is replaced. */
export async function startLocalResp(options: LocalRespOptions = {}) {
  const { size = 3, valueBytesMax = 4 << 20, connectionsMax = 1000, timeouts } = options;
  const cluster = await startLocalCluster(size);
  const { log } = cluster;
  const auth = new PolicyAuthenticator(policyOfToken(options.token, !options.token), undefined, []);
  const observer = new RequestObserver(log, 0);
  const facts = () => ({ nodeId: 'n', version: '0', uptimeMs: 0, port: 0, maxBytes: 1 }) as NodeFacts;
  const admissions = cluster.allValues.map(
    () => new Admission(systemRuntime, { transitBytes: 2 ** 24, ...options.admission }),
  );
  const listeners = cluster.allValues.map((values, index) => {
    const services = createServices({ values, auth, admission: admissions[index], valueBytesMax, facts, log });
    return new RespListener({ services, observer, connectionsMax, timeouts });
  });
  const ports = await Promise.all(listeners.map(async (listener) => (await listener.listen('127.0.0.1', 0)).port));
  const clients: RespClient[] = [];
  return {
    ...cluster,
    auth,
    observer,
    admissions,
    listeners,
    ports,
    async connect(node = 0, password?: string) {
      const client = await connect(ports[node], { password });
      clients.push(client);
      return client;
    },
    /** What all limiters have given out. It is 0 when nothing is going on. */
    heldBytes: () =>
      admissions
        .flatMap((each) => [each.input, each.largeBodies, each.work, each.smallReplies, each.largeReplies, each.parked])
        .reduce((sum, { used }) => sum + used, 0),
    closeClients() {
      for (const client of clients.splice(0)) client.close();
    },
    async stop() {
      await Promise.all(listeners.map((listener) => listener.close(0)));
      await cluster.stop();
    },
  };
}

export type LocalResp = Awaited<ReturnType<typeof startLocalResp>>;
