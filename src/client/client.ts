import { brand } from './brand.js';
import { BYTES_CODEC, JSON_CODEC, MSGPACK_CODEC, TEXT_CODEC } from './codecs.js';
import type { Answer } from './endpoint.js';
import { Entries } from './entries.js';
import { badRequest } from './errors.js';
import { Loads } from './loads.js';
import type { ClientEvents, ClientStats, Listener } from './monitor.js';
import { optionsOf } from './option-names.js';
import { type CallOptions, type ClientOptions, checkText, lifeMs } from './options.js';
import { deleteIf, durationOf, ifVersion, isDone, jsonOf, targetOf } from './requests.js';
import { PART, Scheduler } from './scheduler.js';

const PAGE_KEYS = '5000';
/** A page scans the keys of every node. */
const PAGE_WAIT_MS = 5000;
/** Of a prefix or a cursor. Two of this length fit the 8 KB that common proxies allow a URL, however they are escaped. */
const URL_CHARACTERS_MAX = 300;

const startOf = (text: string): string => [...text].slice(0, URL_CHARACTERS_MAX).join('');
const isAbove = (key: string, other: string): boolean => Buffer.compare(Buffer.from(key), Buffer.from(other)) > 0;

export interface IncrOptions extends CallOptions {
  /** 1 unless given. May be negative. */
  by?: number | undefined;
  /** Milliseconds to live, for a counter that this call creates. */
  ttl?: number | undefined;
}

export interface Count {
  value: number;
  /** Milliseconds left, if it expires. */
  ttl: number | undefined;
}

export interface KeysOptions extends CallOptions {
  /** Plain text, never a pattern. */
  prefix?: string | undefined;
}

interface KeyPage {
  keys: string[];
  truncated: boolean;
  next_cursor: string;
}

export type PurgeTarget = { prefix: string; tag?: undefined } | { tag: string; prefix?: undefined };

/**
 * Values are JSON, unless they go through `bytes`, `text` or `msgpack`.
 *
 * @example
 * const cache = new ShoalClient({ urls: ['http://cache-1:8080', 'http://cache-2:8080'], token });
 * await cache.set('user:42', { name: 'Ada' }, { ttl: 60_000 });
 */
export class ShoalClient extends Entries<unknown, unknown> {
  readonly bytes: Entries<Uint8Array | ArrayBuffer, Buffer>;
  readonly text: Entries<string, string>;
  /** Keeps Buffers, Dates, Maps, Sets and BigInts, at any depth. */
  readonly msgpack: Entries<unknown, unknown>;
  readonly #scheduler: Scheduler;

  /** Connects when the first call is made. */
  constructor(options: ClientOptions | string | string[] = {}) {
    const scheduler = new Scheduler(
      typeof options === 'string' || Array.isArray(options) ? { urls: options } : options,
    );
    const loads = new Loads(scheduler);
    super(scheduler, loads, JSON_CODEC);
    this.bytes = new Entries(scheduler, loads, BYTES_CODEC);
    this.text = new Entries(scheduler, loads, TEXT_CODEC);
    this.msgpack = new Entries(scheduler, loads, MSGPACK_CODEC);
    this.#scheduler = scheduler;
  }

  has(key: string, given?: CallOptions): Promise<boolean> {
    const options = optionsOf('has', given, this.#scheduler.monitor);
    return this.#scheduler.batched('get', key, undefined, ({ found }) => found === true, options);
  }

  delete(key: string, given?: CallOptions): Promise<void> {
    const options = optionsOf('delete', given, this.#scheduler.monitor);
    return this.#scheduler.batched('delete', key, undefined, () => undefined, options);
  }

  /** Deletes only that version. False if the key has changed or gone. */
  async deleteVersion(key: string, version: number, given?: CallOptions): Promise<boolean> {
    const options = optionsOf('deleteVersion', given, this.#scheduler.monitor);
    return this.#scheduler.single(key, deleteIf(key, ifVersion(version)), options);
  }

  /** Gives the new number. An absent key counts as 0. */
  async incr(key: string, options?: IncrOptions): Promise<number> {
    return (await this.#count(key, optionsOf('incr', options, this.#scheduler.monitor))).value;
  }

  /** As `incr`, and gives the time left too. */
  async incrEntry(key: string, given?: IncrOptions): Promise<Count> {
    const options = optionsOf('incrEntry', given, this.#scheduler.monitor);
    const count = await this.#count(key, options);
    if (count.ttl !== undefined) return count;
    // A node of the first release never gives the TTL, so it is read. The increment stands even if that fails.
    const part = { ...PART, timeout: options.timeout, signal: options.signal };
    const ttl = await this.#scheduler
      .batched('get', key, undefined, ({ ttl_ms }) => ttl_ms, part)
      .catch(() => undefined);
    return { ...count, ttl };
  }

  /** Gives the key `ttl` milliseconds from now, or no expiry for 0. False if it is absent. */
  async touch(key: string, ttl: number, given?: CallOptions): Promise<boolean> {
    const options = optionsOf('touch', given, this.#scheduler.monitor);
    if (ttl === undefined) throw badRequest('touch needs a ttl in milliseconds, or 0 for no expiry');
    const request = { method: 'POST', ...targetOf('touch', key, { ttl: `${lifeMs(ttl)}ms` }) };
    const interpret = (answer: Answer): boolean => isDone(answer, 'touched');
    return this.#scheduler.single(key, { request, safety: 'repeatable', statuses: [200, 404], interpret }, options);
  }

  /** Removes every entry with the prefix, or with the tag. */
  async purge(what: PurgeTarget, given?: CallOptions): Promise<void> {
    const { prefix, tag } = optionsOf("purge's target", what, this.#scheduler.monitor);
    const options = optionsOf('purge', given, this.#scheduler.monitor);
    if ((prefix === undefined) === (tag === undefined)) throw badRequest('a purge takes either a prefix or a tag');
    const target = tag === undefined ? { prefix: checkText('prefix', prefix) } : { tag: checkText('tag', tag) };
    const headers = { 'content-type': 'application/json' };
    const request = { method: 'POST', path: '/v1/purge', headers, body: JSON.stringify(target) };
    const interpret = (answer: Answer): void => void isDone(answer, 'purged');
    return this.#scheduler.single(undefined, { request, safety: 'repeatable', statuses: [200], interpret }, options);
  }

  /** All keys, in the order of their UTF-8 bytes. `timeout` is for each page. */
  async *keys(given?: KeysOptions | string): AsyncGenerator<string, void> {
    const options = optionsOf('keys', given, this.#scheduler.monitor);
    const prefix = options.prefix ? checkText('prefix', options.prefix) : '';
    // The node would read these characters as a glob, so what follows them is matched here.
    const plain = startOf(prefix.split(/[*?[]/)[0]);
    let last = '';
    for (let after = '', more = true; more; ) {
      const query = Object.entries({ q: plain, after, limit: PAGE_KEYS, max: PAGE_KEYS })
        .map(([name, value]) => `${name}=${encodeURIComponent(value)}`)
        .join('&');
      const request = { method: 'GET', path: `/v1/cache/keys?${query}`, waitMs: PAGE_WAIT_MS };
      const interpret = (answer: Answer): KeyPage => jsonOf(answer, 'keys');
      const listing = { request, safety: 'read', statuses: [200], interpret } as const;
      const page = await this.#scheduler.single(undefined, listing, options);
      const keys = after === last ? page.keys : page.keys.filter((key) => isAbove(key, last));
      for (const key of keys) if (key.startsWith(prefix)) yield key;
      more = page.keys.length > 0 && (page.truncated || page.next_cursor !== '');
      last = keys.at(-1) ?? last;
      // A long key is cut to fit the URL. The next page then repeats some keys, which are left out above.
      after = isAbove(startOf(last), after) ? startOf(last) : last;
    }
  }

  /** The counts so far. */
  stats(): ClientStats {
    return { ...this.#scheduler.monitor.counts };
  }

  /** No event needs a listener, not even `error`. */
  on<Event extends keyof ClientEvents>(event: Event, listener: Listener<Event>): this {
    this.#scheduler.monitor.on(event, listener);
    return this;
  }

  off<Event extends keyof ClientEvents>(event: Event, listener: Listener<Event>): this {
    this.#scheduler.monitor.off(event, listener);
    return this;
  }

  /** Refuses new calls, lets those under way end, and closes the connections. */
  close(): Promise<void> {
    return this.#scheduler.close();
  }

  #count(key: string, options: IncrOptions): Promise<Count> {
    const { by = 1 } = options;
    if (!Number.isSafeInteger(by)) throw badRequest('by must be a safe integer');
    const request = { method: 'POST', ...targetOf('incr', key, { by, ttl: durationOf(lifeMs(options.ttl)) }) };
    const interpret = (answer: Answer): Count => {
      const { value, ttl_ms } = jsonOf<{ value: number; ttl_ms?: number }>(answer, 'value');
      return { value, ttl: ttl_ms };
    };
    return this.#scheduler.single(key, { request, safety: 'once', statuses: [200], interpret }, options);
  }
}

brand(ShoalClient, 'ShoalClient');
