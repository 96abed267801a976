import { EventEmitter } from 'node:events';
import type { KeyvStoreAdapter, StoredData } from 'keyv';
import { ShoalClient } from './client.js';
import type { ClientOptions } from './options.js';

const READS_AT_ONCE = 100;

/**
 * A store for Keyv 5. Keyv sets its namespace, so each Keyv needs its own; they can share a client.
 *
 * @example
 * const keyv = new Keyv({ store: new KeyvShoal('http://127.0.0.1:8080'), namespace: 'sessions' });
 */
export class KeyvShoal extends EventEmitter implements KeyvStoreAdapter {
  /** Keyv offers `iterator()` only to stores that give one of the dialects that it knows. */
  readonly opts = { dialect: 'redis', url: '' };
  namespace: string | undefined;
  readonly client: ShoalClient;
  readonly #ownsClient: boolean;

  constructor(target?: ShoalClient | ClientOptions | string | string[]) {
    super();
    this.client = target instanceof ShoalClient ? target : new ShoalClient(target);
    this.#ownsClient = this.client !== target;
  }

  get<Value>(key: string): Promise<StoredData<Value> | undefined> {
    // Keyv deserializes the text, though its type for a store does not say so.
    return this.client.text.get(this.#prefix() + key) as Promise<StoredData<Value> | undefined>;
  }

  getMany<Value>(keys: string[]): Promise<StoredData<Value | undefined>[]> {
    return Promise.all(keys.map((key) => this.get<Value>(key)));
  }

  set(key: string, value: string, ttl?: number): Promise<void> {
    // To Keyv, a negative life is one that is already over.
    if (ttl !== undefined && ttl < 0) return this.client.delete(this.#prefix() + key);
    return this.client.text.set(this.#prefix() + key, value, { ttl });
  }

  has(key: string): Promise<boolean> {
    return this.client.has(this.#prefix() + key);
  }

  hasMany(keys: string[]): Promise<boolean[]> {
    return Promise.all(keys.map((key) => this.has(key)));
  }

  /** Whether the key was there just before. */
  async delete(key: string): Promise<boolean> {
    const [existed] = await Promise.all([this.has(key), this.client.delete(this.#prefix() + key)]);
    return existed;
  }

  clear(): Promise<void> {
    return this.client.purge({ prefix: this.#prefix() });
  }

  async *iterator<Value>(namespace = this.namespace): AsyncGenerator<(string | Awaited<Value>)[], void> {
    const prefix = this.#prefix(namespace);
    const keys: string[] = [];
    for await (const key of this.client.keys({ prefix })) {
      if (keys.push(key) === READS_AT_ONCE) yield* this.#entries(keys.splice(0), prefix);
    }
    yield* this.#entries(keys, prefix);
  }

  /** Leaves a client that it was given open. */
  async disconnect(): Promise<void> {
    if (this.#ownsClient) await this.client.close();
  }

  async *#entries(keys: string[], prefix: string): AsyncGenerator<string[], void> {
    const values = await Promise.all(keys.map((key) => this.client.text.get(key)));
    for (const [at, value] of values.entries()) if (value !== undefined) yield [keys[at].slice(prefix.length), value];
  }

  /** Keyv's own prefix can be turned off, and that of namespace `a` would also match `a:b`. */
  #prefix(namespace = this.namespace): string {
    return `keyv:${encodeURIComponent(namespace ?? '')}:`;
  }
}

export default KeyvShoal;
