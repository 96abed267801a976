import { DrainingError, TooLargeError } from '../base/errors.js';
import { IdList } from '../base/id-list.js';
import { partitionOf, valueId } from '../base/ids.js';
import type { Runtime } from '../base/runtime.js';
import type { Network } from '../cluster/network.js';
import { Draft } from './atomic/draft.js';
import { type LeaseOutcome, type LeaseRequest, LeaseWaiters } from './atomic/lease-waiters.js';
import { type Condition, type Counted, increment, replaceIf, touch, type Update } from './atomic/updates.js';
import { HASH_TAG } from './hash.js';
import { KeyBrowser, type KeyPage, type KeyQuery } from './key-browser.js';
import { KeyWalk, type WalkPage, type WalkQuery } from './key-walk.js';
import { prefixMark, tagMark } from './purge/marks.js';
import { check, keyFault, listedKeyFault, prefixFault, tagsFault } from './rules.js';
import type { Consistency, Content, Core, Found, ReadMode, ReadSink, WriteSink } from './types.js';
import { WriteQueue } from './write-queue.js';

/** What a round may add to an entry. */
const LINEAGE_BYTES_MAX = 2048;

export interface KeyWrite extends Content {
  key: string;
  /** The value is in the form of `hash.ts`. */
  isHash?: boolean;
}

/** A list for a tenant's keys. `source` holds those that will be added as bytes. */
export function keysOf(tenant: string, source?: Buffer): IdList {
  return new IdList(valueId(tenant, ''), source);
}

/**
 * The one door to key-value data, for every protocol. Calls made in one turn share one message per peer.
 * A key or a call fails with `InvalidError` or `UnavailableError`, and if it would change something, `DrainingError`.
 * After an atomic operation or a purge, only `OutcomeUnknownError` leaves open whether it took effect.
 */
export class Values {
  private readonly browser: KeyBrowser;
  private readonly queue: WriteQueue;
  private readonly walk: KeyWalk;
  private readonly waiters: LeaseWaiters;

  constructor(
    private readonly core: Core,
    network: Network,
    runtime: Runtime,
  ) {
    this.browser = new KeyBrowser(core, network, runtime);
    this.queue = new WriteQueue(core.values);
    this.walk = new KeyWalk(core, network, runtime);
    this.waiters = new LeaseWaiters(
      { head: (id) => core.values.head(id, 'quorum'), update: (...args) => this.updateId(...args) },
      runtime,
    );
  }

  get draining(): boolean {
    return this.core.draining;
  }

  /** `keys` comes from `keysOf`. */
  readMany(keys: IdList, mode: ReadMode, consistency: Consistency, sink: ReadSink): void {
    const indexes: number[] = [];
    for (let index = 0; index < keys.length; index++) {
      const fault = listedKeyFault(keys, index);
      if (fault) sink.fail(index, fault);
      else indexes.push(index);
    }
    this.core.values.readMany(keys, indexes, mode, consistency, sink);
  }

  /** Of several writes to one key only the last is made, since they would race each other. All get its result. */
  writeMany(tenant: string, writes: readonly KeyWrite[], consistency: Consistency, sink: WriteSink): void {
    const draining = this.draining ? new DrainingError() : undefined;
    const ids = keysOf(tenant);
    let indexes: number[] = [];
    let hasHashes = false;
    for (let index = 0; index < writes.length; index++) {
      const { key, tags, isHash } = writes[index];
      if (isHash) hasHashes = true;
      const fault = keyFault(key) ?? tagsFault(tags) ?? draining;
      ids.addText(fault ? '' : key);
      if (fault) sink.fail(index, fault);
      else indexes.push(index);
    }
    const repeats = indexes.length > 1 ? repeatsAmong(writes, indexes) : undefined;
    if (repeats) indexes = [...repeats.keys()];
    const contents = hasHashes ? writes.map((write) => ({ ...write, tags: storedTags(write) })) : writes;
    this.queue.add(ids, indexes, contents, consistency, repeats ? repeating(sink, repeats) : sink);
  }

  /** A read that moves no value and does not count as a use. */
  async head(tenant: string, key: string, consistency: Consistency): Promise<Found | undefined> {
    return this.core.values.head(idOf(tenant, key), consistency);
  }

  /** Gives the new version, or undefined if the condition does not hold. */
  async writeIf(
    tenant: string,
    write: KeyWrite,
    condition: Condition,
    consistency: Consistency,
  ): Promise<number | undefined> {
    const { key, value, ttlMs } = write;
    const id = idOf(tenant, key);
    check(tagsFault(write.tags));
    const tags = storedTags(write);
    // A refill claims nothing, and must end its lease however large it turned out.
    if (value && (condition.matches || condition.matchesNone)) this.checkRoom(tenant, key, value.length, tags);
    return this.updateId(id, replaceIf(condition, value ? { value, ttlMs, tags } : undefined), consistency);
  }

  /** `ttlMs` and `tags` are for a counter that this call creates. */
  async increment(
    tenant: string,
    { key, ttlMs, tags }: Omit<KeyWrite, 'value'>,
    by: bigint,
    consistency: Consistency,
  ): Promise<Counted> {
    const id = idOf(tenant, key);
    check(tagsFault(tags));
    this.checkRoom(tenant, key, 0, tags);
    return this.updateId(id, increment(by, ttlMs, tags), consistency);
  }

  /** Gives the key a new TTL. The result is its version, or undefined if it is absent. */
  async touch(tenant: string, key: string, ttlMs: number, consistency: Consistency): Promise<number | undefined> {
    return this.updateId(idOf(tenant, key), touch(ttlMs), consistency);
  }

  /**
   * Runs `change` on the key's entry, and stores what it leaves. It may be run more than once, so it must have no other
   * effect. See `Update` for `wantsValue`.
   */
  async edit<Result>(
    tenant: string,
    key: string,
    change: (draft: Draft) => Result,
    wantsValue: Update<Result>['wantsValue'],
  ): Promise<Result> {
    const update: Update<Result> = (entry, step) => {
      const draft = new Draft(entry, step);
      const result = change(draft);
      return [draft.state, result];
    };
    update.wantsValue = wantsValue;
    return this.updateId(idOf(tenant, key), update, 'quorum');
  }

  /** Waits until the key has a value or its refill lease can be taken. */
  async lease(tenant: string, key: string, request: LeaseRequest): Promise<LeaseOutcome> {
    return this.waiters.ask(idOf(tenant, key), request);
  }

  /** Deletes the tenant's keys that match. */
  async purge(tenant: string, target: { prefix: string } | { tag: string }, consistency: Consistency): Promise<void> {
    check('tag' in target ? tagsFault([target.tag]) : prefixFault(target.prefix));
    if (this.draining) throw new DrainingError();
    const name =
      'tag' in target ? tagMark(valueId(tenant, ''), target.tag) : prefixMark(valueId(tenant, target.prefix));
    await this.core.purge(name, consistency);
  }

  async purgeAll(tenant: string): Promise<void> {
    if (this.draining) throw new DrainingError();
    await this.core.purge(prefixMark(valueId(tenant, '')), 'quorum');
  }

  /** Node ids, primary first. */
  owners(tenant: string, key: string): readonly string[] {
    return this.core.topology.route(partitionOf(idOf(tenant, key), this.core.store.partitionCount)).ownerIds;
  }

  list(query: KeyQuery): Promise<KeyPage> {
    return this.browser.list(query);
  }

  /** Any whole number below this is a cursor for `scan`. */
  get cursorCount(): number {
    return this.walk.positionCount;
  }

  /** A page of a walk over all keys. Unlike `list`, it keeps no order, and costs only what it covers. */
  async scan(query: WalkQuery): Promise<WalkPage> {
    if (query.prefix !== '') check(prefixFault(query.prefix));
    return this.walk.page(query);
  }

  /** An entry that is evicted as it comes would let every caller win, and every counter stay at 1. */
  checkRoom(tenant: string, key: string, valueBytes: number, tags: readonly string[]): void {
    const bytes = tags.reduce((sum, tag) => sum + Buffer.byteLength(tag), valueBytes + LINEAGE_BYTES_MAX);
    if (this.core.store.values.canKeep(valueId(tenant, key), bytes)) return;
    throw new TooLargeError("the entry is too large for its tenant's quota or this node's memory; nothing was changed");
  }

  private updateId<Result>(id: string, change: Update<Result>, consistency: Consistency): Promise<Result> {
    return this.draining ? Promise.reject(new DrainingError()) : this.core.values.update(id, change, consistency);
  }
}

function idOf(tenant: string, key: string): string {
  check(keyFault(key));
  return valueId(tenant, key);
}

function storedTags({ tags, isHash }: KeyWrite): readonly string[] {
  return isHash ? [...tags, HASH_TAG] : tags;
}

/** For the last write of each key, the indexes of all its writes. Undefined if no key comes twice. */
function repeatsAmong(writes: readonly KeyWrite[], indexes: readonly number[]): Map<number, number[]> | undefined {
  const lastByKey = new Map<string, number>();
  for (const index of indexes) lastByKey.set(writes[index].key, index);
  if (lastByKey.size === indexes.length) return undefined;
  const repeats = new Map([...lastByKey.values()].map((last): [number, number[]] => [last, []]));
  for (const index of indexes) repeats.get(lastByKey.get(writes[index].key) as number)?.push(index);
  return repeats;
}

function repeating(sink: WriteSink, repeats: Map<number, number[]>): WriteSink {
  return {
    written(last, version, ownerIds) {
      for (const index of repeats.get(last) ?? []) sink.written(index, version, ownerIds);
    },
    fail(last, error) {
      for (const index of repeats.get(last) ?? []) sink.fail(index, error);
    },
    done: () => sink.done(),
  };
}
