import { EventEmitter } from 'node:events';
import type { KeyvStoreAdapter, StoredData } from 'keyv';
import { ShoalClient } from './client.js';
import { badRequest } from './errors.js';
import { type KeyvLike, withCallingKeyv } from './keyv-caller.js';
import type { ClientOptions } from './options.js';

const READS_AT_ONCE = 100;

/**
 * A store for Keyv 5. Several Keyvs may share one, or a client.
 *
 * @example
 * const keyv = new Keyv({ store: new KeyvShoal('http://127.0.0.1:8080'), namespace: 'sessions' });
 */
export class KeyvShoal extends EventEmitter implements KeyvStoreAdapter {
  /** Keyv offers `iterator()` only to stores that give one of the dialects that it knows. */
  readonly opts = { dialect: 'redis', url: '' };
  readonly client: ShoalClient;
  /** The stores that use a client which one of them made. */
  #users: Set<KeyvShoal> | undefined;
  #namespace: string | undefined;
  #formerNamespace: string | undefined;
  #keyvs = 0;

  constructor(target?: ShoalClient | ClientOptions | string | string[]) {
    super();
    this.client = target instanceof ShoalClient ? target : new ShoalClient(target);
    if (this.client !== target) this.#users = new Set([this]);
    // Each Keyv binds this once, as it takes the store.
    const iterator = this.iterator.bind(this);
    const bind = (): typeof iterator => {
      if (++this.#keyvs > 1) withCallingKeyv(this, (keyv) => this.#partFrom(keyv));
      return iterator;
    };
    this.iterator = Object.defineProperty(iterator, 'bind', { value: bind });
  }

  get namespace(): string | undefined {
    return this.#namespace;
  }

  set namespace(namespace: string | undefined) {
    this.#formerNamespace = this.#namespace;
    this.#namespace = namespace;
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

  async clear(): Promise<void> {
    if (this.#keyvs > 1) throw badRequest('this store cannot tell its Keyvs apart; give each its own KeyvShoal');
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
    if (this.#users?.delete(this) && this.#users.size === 0) await this.client.close();
  }

  /** Gives a later Keyv a store of its own, and this one back to the first. */
  #partFrom(keyv: KeyvLike): void {
    const store = new KeyvShoal(this.client);
    store.#users = this.#users?.add(store);
    if (this.#namespace === keyv.namespace) this.#namespace = this.#formerNamespace;
    this.#keyvs--;
    keyv.store = store;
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
