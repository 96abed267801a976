import { DrainingError, ForbiddenError, TooLargeError } from '../base/errors.js';
import { IdList } from '../base/id-list.js';
import { databaseOfKeyspace, partitionOf, valueId } from '../base/ids.js';
import type { Runtime } from '../base/runtime.js';
import type { PurgeCaller, PurgeLog } from '../cluster/history/history.js';
import type { Network } from '../cluster/network.js';
import { Draft } from './atomic/draft.js';
import { type LeaseOutcome, type LeaseRequest, LeaseWaiters } from './atomic/lease-waiters.js';
import {
  type Condition,
  type Counted,
  increment,
  type Revised,
  replaceIf,
  revise,
  type Stored,
  touch,
  type Update,
} from './atomic/updates.js';
import { HASH_TAG, isHash as hasHashTag, userTags } from './hash.js';
import { KeyBrowser, type KeyPage, type KeyQuery } from './listing/browser.js';
import { type CountQuery, KeyWalk, type WalkCount, type WalkPage, type WalkQuery } from './listing/walk.js';
import { prefixMark, tagMark } from './purge/marks.js';
import { ReadQueue } from './read-queue.js';
import {
  accessFault,
  check,
  type Keyspace,
  keyFault,
  listedKeyFault,
  narrowerPrefix,
  prefixFault,
  tagsFault,
} from './rules.js';
import type { Consistency, Content, Core, Found, ReadMode, ReadSink, WriteSink } from './types.js';
import { WriteQueue } from './write-queue.js';

/** What a round may add to an entry. */
const LINEAGE_BYTES_MAX = 2048;
const TAG_BEYOND_PREFIX = 'a tag may be on any key, so credentials with a key_prefix cannot purge one; purge a prefix';

export interface MergedUses {
  hits: number;
  misses: number;
  writes: number;
}

export interface KeyWrite extends Content {
  key: string;
  /** The value is in the form of `hash.ts`. */
  isHash?: boolean;
}

/** What is left out stays as it is. `isHash` goes with `value`. */
export interface KeyRevision extends Partial<Stored> {
  key: string;
  isHash?: boolean | undefined;
}

/** A list for a caller's keys. `source` holds those that will be added as bytes. */
export function keysOf({ tenant, keyPrefix }: Keyspace, source?: Buffer): IdList {
  return new IdList(valueId(tenant, ''), source, keyPrefix);
}

/**
 * The one door to key-value data, for every protocol. Calls made in one turn share one message per peer.
 * A key or a call fails with `InvalidError` or `UnavailableError`, and if it would change something, `DrainingError`.
 * A key outside the keyspace's prefix fails with `ForbiddenError`, and no listing shows it.
 * After an atomic operation or a purge, only `OutcomeUnknownError` leaves open whether it took effect.
 */
export class Values {
  private readonly browser: KeyBrowser;
  private readonly reads: ReadQueue;
  private readonly writes: WriteQueue;
  private readonly walk: KeyWalk;
  private readonly waiters: LeaseWaiters;

  constructor(
    private readonly core: Core,
    network: Network,
    runtime: Runtime,
    private readonly history: PurgeLog = { recordPurge: (_caller, _target, work) => work },
  ) {
    this.browser = new KeyBrowser(core, network, runtime);
    this.reads = new ReadQueue(core.values);
    this.writes = new WriteQueue(core.values);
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

  /** As `readMany` for one key, whose index is 0. A plain read joins those that other callers make in this turn. */
  readOne(keyspace: Keyspace, key: string, mode: ReadMode, consistency: Consistency, sink: ReadSink): void {
    if (mode === 'get' && consistency === 'quorum' && !keyFault(key) && !accessFault(keyspace, key)) {
      this.reads.add(keyspace.tenant, key, sink);
      return;
    }
    const keys = keysOf(keyspace);
    keys.addText(key);
    this.readMany(keys, mode, consistency, sink);
  }

  /** Tells insights of requests for a key that shared another's read or write, and so never came to the core. */
  noteMerged(keyspace: Keyspace, key: string, { hits, misses, writes }: MergedUses): void {
    const ids = keysOf(keyspace);
    ids.addText(key);
    const traffic = this.core.values.traffic?.of(ids);
    if (!traffic) return;
    for (let at = 0; at < hits + misses; at++) traffic.read(ids, 0, at >= misses);
    traffic.wrote(ids, new Array(writes).fill(0));
  }

  /** Of several writes to one key only the last is made, since they would race each other. All get its result. */
  writeMany(keyspace: Keyspace, writes: readonly KeyWrite[], consistency: Consistency, sink: WriteSink): void {
    const draining = this.draining ? new DrainingError() : undefined;
    const ids = keysOf(keyspace);
    let indexes: number[] = [];
    let hasHashes = false;
    for (let index = 0; index < writes.length; index++) {
      const { key, tags, isHash } = writes[index];
      if (isHash) hasHashes = true;
      const fault = keyFault(key) ?? accessFault(keyspace, key) ?? tagsFault(tags) ?? draining;
      ids.addText(fault ? '' : key);
      if (fault) sink.fail(index, fault);
      else indexes.push(index);
    }
    const repeats = indexes.length > 1 ? repeatsAmong(writes, indexes) : undefined;
    if (repeats) {
      const overtaken = indexes.filter((index) => !repeats.has(index));
      this.core.values.traffic?.of(ids).wrote(ids, overtaken);
      indexes = [...repeats.keys()];
    }
    const contents = hasHashes ? writes.map((write) => ({ ...write, tags: storedTags(write) })) : writes;
    this.writes.add(ids, indexes, contents, consistency, repeats ? repeating(sink, repeats) : sink);
  }

  /** A read that moves no value and does not count as a use. */
  async head(keyspace: Keyspace, key: string, consistency: Consistency): Promise<Found | undefined> {
    return this.core.values.head(idOf(keyspace, key), consistency);
  }

  /** Gives the new version, or undefined if the condition does not hold. */
  async writeIf(
    keyspace: Keyspace,
    write: KeyWrite,
    condition: Condition,
    consistency: Consistency,
  ): Promise<number | undefined> {
    const { key, value, ttlMs } = write;
    const id = idOf(keyspace, key);
    check(tagsFault(write.tags));
    const tags = storedTags(write);
    // A refill claims nothing, and must end its lease however large it turned out.
    if (value && (condition.matches || condition.matchesNone)) this.checkRoom(keyspace, key, value.length, tags);
    return this.updateId(id, replaceIf(condition, value ? { value, ttlMs, tags } : undefined), consistency);
  }

  /** Changes parts of the entry with this version. Gives its next version, or undefined if the key has no such entry. */
  async revise(keyspace: Keyspace, change: KeyRevision, version: number): Promise<Revised> {
    const { key, value, ttlMs, tags } = change;
    const id = idOf(keyspace, key);
    check(tagsFault(tags ?? []));
    if (value) this.checkRoom(keyspace, key, value.length, tags ?? []);
    const update = revise(version, (entry) => {
      const isHash = value ? change.isHash : hasHashTag(entry.tags);
      return { value, ttlMs, tags: (value || tags) && storedTags({ tags: tags ?? userTags(entry.tags), isHash }) };
    });
    return this.updateId(id, update, 'quorum');
  }

  /** `ttlMs` and `tags` are for a counter that this call creates. */
  async increment(
    keyspace: Keyspace,
    { key, ttlMs, tags }: Omit<KeyWrite, 'value'>,
    by: bigint,
    consistency: Consistency,
  ): Promise<Counted> {
    const id = idOf(keyspace, key);
    check(tagsFault(tags));
    this.checkRoom(keyspace, key, 0, tags);
    return this.updateId(id, increment(by, ttlMs, tags), consistency);
  }

  /** Gives the key a new TTL. The result is its version, or undefined if it is absent. */
  async touch(keyspace: Keyspace, key: string, ttlMs: number, consistency: Consistency): Promise<number | undefined> {
    return this.updateId(idOf(keyspace, key), touch(ttlMs), consistency);
  }

  /**
   * Runs `change` on the key's entry, and stores what it leaves. It may be run more than once, so it must have no other
   * effect. See `Update` for `wantsValue`.
   */
  async edit<Result>(
    keyspace: Keyspace,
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
    return this.updateId(idOf(keyspace, key), update, 'quorum');
  }

  /** Waits until the key has a value or its refill lease can be taken. */
  async lease(keyspace: Keyspace, key: string, request: LeaseRequest): Promise<LeaseOutcome> {
    return this.waiters.ask(idOf(keyspace, key), request);
  }

  /** Deletes the keys that match. */
  async purge(
    keyspace: Keyspace,
    target: { prefix: string } | { tag: string },
    consistency: Consistency,
    caller: PurgeCaller,
  ): Promise<void> {
    check(
      'tag' in target ? tagsFault([target.tag]) : (prefixFault(target.prefix) ?? accessFault(keyspace, target.prefix)),
    );
    const { tenant, keyPrefix } = keyspace;
    if ('tag' in target && keyPrefix !== undefined) throw new ForbiddenError(TAG_BEYOND_PREFIX);
    if (this.draining) throw new DrainingError();
    const name =
      'tag' in target ? tagMark(valueId(tenant, ''), target.tag) : prefixMark(valueId(tenant, target.prefix));
    const db = databaseOfKeyspace(tenant);
    await this.history.recordPurge(caller, { what: 'keys', db, ...target }, this.core.purge(name, consistency));
  }

  /** Empties one of the caller's databases, or all of them. */
  async flush(keyspaces: readonly Keyspace[], caller: PurgeCaller): Promise<void> {
    const [{ tenant, keyPrefix: prefix }] = keyspaces;
    const db = keyspaces.length === 1 ? databaseOfKeyspace(tenant) : undefined;
    const work = Promise.all(keyspaces.map((keyspace) => this.purgeAll(keyspace)));
    await this.history.recordPurge(caller, { what: 'keys', db, prefix }, work);
  }

  /** For the node's own entries: it leaves no record in the history. */
  async purgeAll({ tenant, keyPrefix = '' }: Keyspace): Promise<void> {
    if (this.draining) throw new DrainingError();
    await this.core.purge(prefixMark(valueId(tenant, keyPrefix)), 'quorum');
  }

  /** Node ids, primary first. */
  owners(keyspace: Keyspace, key: string): readonly string[] {
    return this.core.topology.route(partitionOf(idOf(keyspace, key), this.core.store.partitionCount)).ownerIds;
  }

  async list(keyspace: Keyspace, query: Omit<KeyQuery, 'tenant'>): Promise<KeyPage> {
    const within = confine(keyspace, query);
    return within ? this.browser.list(within) : { keys: [], matched: 0, truncated: false, partialNodes: [] };
  }

  /** Any whole number below this is a cursor for `scan`. */
  get cursorCount(): number {
    return this.walk.positionCount;
  }

  /** A page of a walk over all keys. Unlike `list`, it keeps no order, and costs only what it covers. */
  async scan(keyspace: Keyspace, query: Omit<WalkQuery, 'tenant'>): Promise<WalkPage> {
    const within = confine(keyspace, query);
    if (within) return this.walk.page(within);
    return { entries: [], cursor: 0, progress: 1, formation: this.core.progress().formation ?? '' };
  }

  /** Counts the keys of as many pages of `scan` as a moment allows. */
  async count(keyspace: Keyspace, query: Omit<CountQuery, 'tenant'>): Promise<WalkCount> {
    const within = confine(keyspace, query);
    return within ? this.walk.count(within) : { count: 0, examples: [], cursor: 0, progress: 1 };
  }

  /** Throws for an entry that would be evicted as it is stored: every set-if-absent would win, and counters stay at 1. */
  checkRoom({ tenant }: Keyspace, key: string, valueBytes: number, tags: readonly string[]): void {
    const bytes = tags.reduce((sum, tag) => sum + Buffer.byteLength(tag), valueBytes + LINEAGE_BYTES_MAX);
    if (this.core.store.values.canKeep(valueId(tenant, key), bytes)) return;
    throw new TooLargeError("the entry is too large for its tenant's quota or this node's memory; nothing was changed");
  }

  private updateId<Result>(id: string, change: Update<Result>, consistency: Consistency): Promise<Result> {
    return this.draining ? Promise.reject(new DrainingError()) : this.core.values.update(id, change, consistency);
  }
}

/** Throws for what is no key, or none of the caller's. */
export function idOf(keyspace: Keyspace, key: string): string {
  check(keyFault(key) ?? accessFault(keyspace, key));
  return valueId(keyspace.tenant, key);
}

/** The query for the keyspace's own keys, or undefined if its prefix rules them all out. Throws for a bad one. */
function confine<Query extends Pick<KeyQuery, 'prefix' | 'tag'>>(
  { tenant, keyPrefix }: Keyspace,
  query: Query,
): (Query & { tenant: string; prefix: string }) | undefined {
  if (query.prefix) check(prefixFault(query.prefix));
  if (query.tag) check(tagsFault([query.tag]));
  const prefix = narrowerPrefix(query.prefix ?? '', keyPrefix);
  return prefix === undefined ? undefined : { ...query, tenant, prefix };
}

function storedTags({ tags, isHash }: Pick<KeyWrite, 'tags' | 'isHash'>): readonly string[] {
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
