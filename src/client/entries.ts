import type { PutItem, Result } from './batcher.js';
import type { Codec } from './codecs.js';
import type { LoadOptions, Loads } from './loads.js';
import type { Monitor } from './monitor.js';
import { optionsOf } from './option-names.js';
import { type CallOptions, lifeMs, tagsIn, type WriteOptions } from './options.js';
import { type Condition, giveUpLease, IF_ABSENT, ifLeased, ifVersion, putIf, takeLease } from './requests.js';
import type { Scheduler } from './scheduler.js';

const EMPTY = Buffer.alloc(0);
const nothing = (): void => undefined;

export interface Entry<T> {
  value: T;
  /** For `replace` and `deleteVersion`. */
  version: number;
  /** Milliseconds left, if it expires. */
  ttl: number | undefined;
  /** Left out if it has none. */
  tags?: string[];
  /** On a Redis hash, whose value is a JSON object. `set` and `replace` would leave a string in its place. */
  type?: 'hash';
}

export interface LeaseOptions extends CallOptions {
  /** Milliseconds to wait for another holder's value. */
  wait?: number | undefined;
  /** Milliseconds for which the lease lasts. */
  ttl?: number | undefined;
}

export interface GrantedLease<In> {
  state: 'granted';
  ttl: number;
  /** False if the lease ran out, or a write, delete or purge has come since it began. */
  fill(value: In, options?: WriteOptions | number): Promise<boolean>;
  release(options?: CallOptions): Promise<void>;
}

export type Lease<In, Out> = { state: 'found'; value: Out } | GrantedLease<In> | { state: 'busy' };

/** The calls that carry a value, in one encoding. */
export class Entries<In, Out> {
  readonly #scheduler: Scheduler;
  readonly #monitor: Monitor;
  readonly #loads: Loads;
  readonly #codec: Codec<In, Out>;
  readonly #valueOf = ({ found, value, text }: Result, key: string): Out | undefined =>
    found ? this.#codec.decode(value ?? EMPTY, key, text) : undefined;

  constructor(scheduler: Scheduler, loads: Loads, codec: Codec<In, Out>) {
    this.#scheduler = scheduler;
    this.#monitor = scheduler.monitor;
    this.#loads = loads;
    this.#codec = codec;
  }

  /** `undefined` for a miss. */
  get<T extends Out = Out>(key: string, given?: CallOptions): Promise<T | undefined> {
    const options = optionsOf('get', given, this.#monitor);
    return this.#scheduler.batched('get', key, undefined, this.#valueOf, options) as Promise<T | undefined>;
  }

  getEntry<T extends Out = Out>(key: string, given?: CallOptions): Promise<Entry<T> | undefined> {
    const options = optionsOf('getEntry', given, this.#monitor);
    const entryOf = (result: Result): Entry<T> | undefined => {
      if (!result.found) return undefined;
      const entry = { value: this.#valueOf(result, key) as T, version: result.version as number, ttl: result.ttl_ms };
      return { ...entry, ...(result.tags && { tags: result.tags }), ...(result.type && { type: result.type }) };
    };
    return this.#scheduler.batched('get', key, undefined, entryOf, options);
  }

  // Not `async`, which would cost each write a second promise.
  set(key: string, value: In, given?: WriteOptions | number): Promise<void> {
    try {
      const options = optionsOf('set', given, this.#monitor);
      const item: PutItem = { key, value: this.#codec.encode(value, this.#monitor) };
      if (options.ttl !== undefined) item.ttl_ms = lifeMs(options.ttl);
      if (options.tags !== undefined) item.tags = tagsIn(options);
      return this.#scheduler.batched('put', key, item, nothing, options);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** Stores only if the key is absent. Gives the new version, or `undefined` if the key was there. */
  add(key: string, value: In, options?: WriteOptions | number): Promise<number | undefined> {
    return this.#putIf(key, value, IF_ABSENT, optionsOf('add', options, this.#monitor));
  }

  /** Stores only over that version. Gives the new one, or `undefined` if the key has changed or gone. */
  async replace(key: string, value: In, version: number, options?: WriteOptions | number): Promise<number | undefined> {
    return this.#putIf(key, value, ifVersion(version), optionsOf('replace', options, this.#monitor));
  }

  /** The value if it is there, or else for one caller in the cluster the right to fill it. */
  async lease<T extends Out = Out>(key: string, given?: LeaseOptions): Promise<Lease<In, T>> {
    const options = optionsOf('lease', given, this.#monitor);
    const answer = await this.#scheduler.single(key, takeLease(key, options.wait, options.ttl), options);
    if (answer.state === 'busy') return answer;
    if (answer.state === 'found') return { state: 'found', value: this.#codec.decode(answer.bytes, key) as T };
    return {
      state: 'granted',
      ttl: answer.ttl,
      fill: async (value, write) =>
        (await this.#putIf(key, value, ifLeased(answer.id), optionsOf('fill', write, this.#monitor))) !== undefined,
      release: async (call) =>
        this.#scheduler.single(key, giveUpLease(key, answer.id), optionsOf('release', call, this.#monitor)),
    };
  }

  /**
   * The cached value, or else the loader's, which runs once in the whole cluster. `undefined` from the loader is not
   * stored. Its signal fires when every caller has given up.
   *
   * @example
   * const user = await cache.getOrLoad(`user:${id}`, () => database.user(id), { ttl: 60_000 });
   */
  getOrLoad<T extends In | undefined>(
    key: string,
    loader: (signal: AbortSignal) => T | Promise<T>,
    options?: LoadOptions | number,
  ): Promise<unknown extends Out ? T : Out | Extract<T, undefined>>;
  async getOrLoad(
    key: string,
    loader: (signal: AbortSignal) => In | undefined | Promise<In | undefined>,
    given?: LoadOptions | number,
  ): Promise<unknown> {
    const options = optionsOf('getOrLoad', given, this.#monitor);
    const load = async (signal: AbortSignal): Promise<Buffer | undefined> => {
      const value = await loader(signal);
      if (value === undefined) return undefined;
      const encoded = this.#codec.encode(value, this.#monitor);
      return typeof encoded === 'string' ? Buffer.from(encoded) : encoded;
    };
    const bytes = await this.#loads.getOrLoad(key, load, options);
    return bytes && this.#codec.decode(bytes, key);
  }

  async #putIf(key: string, value: In, condition: Condition, options: WriteOptions): Promise<number | undefined> {
    return this.#scheduler.single(
      key,
      putIf(key, this.#codec.encode(value, this.#monitor), condition, options),
      options,
    );
  }
}
