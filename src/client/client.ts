import { BYTES_CODEC, JSON_CODEC, TEXT_CODEC } from './codecs.js';
import type { Answer } from './endpoint.js';
import { Entries } from './entries.js';
import { badRequest } from './errors.js';
import { Loads } from './loads.js';
import type { ClientEvents, ClientStats, Listener } from './monitor.js';
import { type CallOptions, type ClientOptions, checkText, wholeMs } from './options.js';
import { deleteIf, ifVersion, isDone, jsonOf, pathOf } from './requests.js';
import { Scheduler } from './scheduler.js';

const PAGE_KEYS = '5000';
/** A page scans the keys of every node. */
const PAGE_WAIT_MS = 5000;

export interface IncrOptions extends CallOptions {
  /** 1 unless given. May be negative. */
  by?: number | undefined;
  /** Milliseconds to live, for a counter that this call creates. */
  ttl?: number | undefined;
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
 * Values are JSON, unless they go through `bytes` or `text`.
 *
 * @example
 * const cache = new ShoalClient({ urls: ['http://cache-1:8080', 'http://cache-2:8080'], token });
 * await cache.set('user:42', { name: 'Ada' }, { ttl: 60_000 });
 */
export class ShoalClient extends Entries<unknown, unknown> {
  readonly bytes: Entries<Uint8Array, Buffer>;
  readonly text: Entries<string, string>;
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
    this.#scheduler = scheduler;
  }

  has(key: string, options?: CallOptions): Promise<boolean> {
    return this.#scheduler.batched('get', key, undefined, ({ found }) => found === true, options);
  }

  delete(key: string, options?: CallOptions): Promise<void> {
    return this.#scheduler.batched('delete', key, undefined, () => undefined, options);
  }

  /** Deletes only that version. False if the key has changed or gone. */
  async deleteVersion(key: string, version: number, options?: CallOptions): Promise<boolean> {
    return this.#scheduler.single(key, deleteIf(key, ifVersion(version)), options);
  }

  /** Gives the new number. An absent key counts as 0. */
  async incr(key: string, options: IncrOptions = {}): Promise<number> {
    const { by = 1, ttl } = options;
    if (!Number.isSafeInteger(by)) throw badRequest('by must be a safe integer');
    const request = { method: 'POST', path: pathOf('incr', key, { ttl }, by) };
    const interpret = (answer: Answer): number => jsonOf<{ value: number }>(answer, 'value').value;
    return this.#scheduler.single(key, { request, safety: 'once', statuses: [200], interpret }, options);
  }

  /** Gives the key `ttl` milliseconds from now, or no expiry for 0. False if it is absent. */
  async touch(key: string, ttl: number, options?: CallOptions): Promise<boolean> {
    const request = { method: 'POST', path: `${pathOf('touch', key, {})}?ttl=${wholeMs('ttl', ttl)}ms` };
    const interpret = (answer: Answer): boolean => isDone(answer, 'touched');
    return this.#scheduler.single(key, { request, safety: 'repeatable', statuses: [200, 404], interpret }, options);
  }

  /** Removes every entry with the prefix, or with the tag. */
  async purge({ prefix, tag }: PurgeTarget, options?: CallOptions): Promise<void> {
    if ((prefix === undefined) === (tag === undefined)) throw badRequest('a purge takes either a prefix or a tag');
    const target = tag === undefined ? { prefix: checkText('prefix', prefix) } : { tag: checkText('tag', tag) };
    const headers = { 'content-type': 'application/json' };
    const request = { method: 'POST', path: '/v1/purge', headers, body: JSON.stringify(target) };
    const interpret = (answer: Answer): void => void isDone(answer, 'purged');
    return this.#scheduler.single(undefined, { request, safety: 'repeatable', statuses: [200], interpret }, options);
  }

  /** All keys, in the order of their UTF-8 bytes. `timeout` is for each page. */
  async *keys(options: KeysOptions = {}): AsyncGenerator<string, void> {
    const prefix = options.prefix ? checkText('prefix', options.prefix) : '';
    // The node would read these characters as a glob, so what follows them is matched here.
    const [plain] = prefix.split(/[*?[]/);
    for (let after = '', more = true; more; ) {
      const query = Object.entries({ q: plain, after, limit: PAGE_KEYS, max: PAGE_KEYS })
        .map(([name, value]) => `${name}=${encodeURIComponent(value)}`)
        .join('&');
      const request = { method: 'GET', path: `/v1/cache/keys?${query}`, waitMs: PAGE_WAIT_MS };
      const interpret = (answer: Answer): KeyPage => jsonOf(answer, 'keys');
      const listing = { request, safety: 'read', statuses: [200], interpret } as const;
      const page = await this.#scheduler.single(undefined, listing, options);
      for (const key of page.keys) if (key.startsWith(prefix)) yield key;
      more = page.keys.length > 0 && (page.truncated || page.next_cursor !== '');
      after = page.keys.at(-1) ?? after;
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
}
