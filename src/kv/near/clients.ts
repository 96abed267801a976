// A client reads a key as usual, and offers its copy to an owner. If the owner would serve that very write, it records
// the holding (`holdings.ts`). When the key changes, the client is sent a notice to drop it, and the change waits until
// the client confirms that or its grant ends (`notices.ts`). No such grant outlasts the owner's own from the members.

import { DrainingError } from '../../base/errors.js';
import { IdList } from '../../base/id-list.js';
import { hashId, tenantOfKeyspace, valueId } from '../../base/ids.js';
import { ignore, type Runtime } from '../../base/runtime.js';
import type { Membership } from '../../cluster/membership.js';
import type { Store } from '../../store/types.js';
import { GHOST_MS, GRANT_MS } from '../limits.js';
import type { Holder } from '../local/holder.js';
import { decodeMetadata } from '../metadata.js';
import type { Marks } from '../purge/marks.js';
import { routeOf } from '../quorum/grouping.js';
import { accessFault, type Keyspace } from '../rules.js';
import type { NearConnection, NearCounts, NearService, NearWaits, ReadMode, ReplicatedValues } from '../types.js';
import { Holdings } from './holdings.js';
import { type ClientMessage, type Link, type Offer, REFUSED, type Share } from './messages.js';
import { Notices } from './notices.js';
import { Session } from './session.js';

/** The most keys that this node reads at a time for one client, and for all. Further reads are skipped. */
const READING_KEYS_MAX = { each: 1024, all: 8192 };

/** The parts of the node that are made after this one, since they tell it of changes. */
export interface NearContext {
  holder: Holder;
  marks: Marks;
  values: ReplicatedValues;
}

/** An owner's side of the near cache. */
export class NearClients implements NearService, NearWaits {
  isOpen = true;
  private readonly sessions = new Set<Session>();
  private readonly notices: Notices;
  private readonly holdings: Holdings;
  private readonly readingKeys = { all: 0, each: new WeakMap<Session, number>() };
  /** The end of the last grant to any client, also one that has gone. */
  private grantedUntilMs = -Infinity;
  private pausedUntilMs = -Infinity;
  private partitions: string | undefined;

  constructor(
    private readonly runtime: Runtime,
    private readonly store: Store,
    private readonly membership: Membership,
    private readonly context: () => NearContext,
  ) {
    this.notices = new Notices(runtime);
    this.holdings = new Holdings(runtime, store, this.sessions);
  }

  /** No change has a client to wait for. */
  get isSettled(): boolean {
    return this.notices.isEmpty;
  }

  counts(): NearCounts {
    const { count: keys, bytes } = this.holdings;
    return { clients: this.sessions.size, keys, bytes, ...this.notices.counts };
  }

  open({ tenant, keyPrefix }: Keyspace, link: Link): NearConnection {
    if (!this.isOpen) throw new DrainingError();
    const session = new Session(
      this.runtime,
      this.notices,
      link,
      tenantOfKeyspace(tenant),
      valueId(tenant, ''),
      keyPrefix,
    );
    this.sessions.add(session);
    session.send({ share: this.shareFor(session) });
    return { receive: (message) => this.receive(session, message), close: (reason) => this.end(session, reason) };
  }

  /** This node's record of the key is about to change, or is behind. */
  changed(id: string): void {
    if (this.holdings.count > 0) this.holdings.recallKey(id);
  }

  purged(markName: string): void {
    if (this.holdings.count > 0) this.holdings.recallCovered(markName);
  }

  /** This node trusts none of its copies. */
  doubtAll(): void {
    this.holdings.recallAll();
  }

  async recallAll(): Promise<void> {
    this.doubtAll();
    await this.settled();
  }

  /** Resolves once no client can serve what it has been told to drop of these keys, or of any. Undefined if none can. */
  settled(ids?: readonly string[]): Promise<void> | undefined {
    return this.notices.isEmpty ? undefined : this.notices.ended(ids);
  }

  /** Holds back a reply that counts towards an acknowledgement, until `settled`. */
  whenSettled<Reply>(reply: Reply, ids?: () => readonly string[]): Reply | Promise<Reply> {
    return (this.isSettled ? undefined : this.settled(ids?.())?.then(() => reply)) ?? reply;
  }

  /** Before a vote on a next view. Gives no grant for a while, and returns how long those that it gave still run. */
  pauseGrants(): number {
    const nowMs = this.runtime.nowMs();
    this.pausedUntilMs = nowMs + GHOST_MS;
    return Math.max(0, this.grantedUntilMs - nowMs);
  }

  viewChanged(): void {
    this.partitions = undefined;
    this.pausedUntilMs = -Infinity;
    for (const session of this.sessions) session.send({ share: this.shareFor(session) });
  }

  endAll(): void {
    this.isOpen = false;
    for (const session of this.sessions) this.end(session, 'the node is draining');
  }

  /** The client may not know yet, so changes of its keys still wait for its grant to run out. */
  private end(session: Session, reason: string): void {
    this.holdings.recallAllOf(session);
    this.sessions.delete(session);
    session.close(reason);
  }

  private receive(session: Session, { heard, release, used, offer, ask, leave }: ClientMessage): void {
    // These two only end waits, so they count on a connection that is closing too.
    if (heard !== undefined) session.heard(heard);
    if (leave) {
      session.leave();
      this.end(session, 'the client has left');
    }
    if (!session.isOpen) return;
    if (ask) this.grant(session);
    for (const key of release ?? []) this.holdings.release(session, session.prefix + key);
    if (used) {
      // A key that only near caches serve would otherwise look cold to its owners.
      const ids = used.map((key) => session.prefix + key).filter((id) => this.holdings.use(session, id));
      this.read(session, ids, 'again', ignore);
    }
    if (offer) this.consider(session, ...offer);
  }

  private grant(session: Session): void {
    const nowMs = this.runtime.nowMs();
    session.grant(Math.min(GRANT_MS, this.grantableUntilMs(nowMs) - nowMs), nowMs);
    this.grantedUntilMs = Math.max(this.grantedUntilMs, session.grantedUntilMs);
  }

  /** Even a key's only owner needs the members' grants: they are what keeps the next view from being chosen. */
  private grantableUntilMs(nowMs: number): number {
    const { connected, diverged, hasVoted, lease } = this.membership;
    if (!connected || diverged || hasVoted || nowMs < this.pausedUntilMs) return -Infinity;
    return lease.isHeld(nowMs + GRANT_MS) ? this.context().holder.lendUntilMs(nowMs) : -Infinity;
  }

  /** Another owner may have served the client, so a copy that fails gets a quorum read to confirm it. */
  private consider(session: Session, number: number, copies: Offer[]): void {
    const areSound = copies.map((copy) => this.vouchFor(session, copy) !== undefined);
    const doubted = copies
      .filter(([key], at) => !areSound[at] && !accessFault(session, key))
      .map(([key]) => session.prefix + key);
    const owned = doubted.filter((id) => this.owns(hashId(id)));
    this.read(session, owned, 'head', () => {
      if (!session.isOpen) return;
      const ttlsMs = copies.map((copy) => {
        const entry = this.vouchFor(session, copy);
        return entry && this.holdings.add(session, session.prefix + copy[0], entry.tags) ? entry.ttlMs : REFUSED;
      });
      // Making room for one copy may have recalled another, and that notice reaches the client first.
      const isHeld = (at: number): boolean => session.ids.has(session.prefix + copies[at][0]);
      session.send({ held: [number, ttlsMs.map((ttlMs, at) => (isHeld(at) ? ttlMs : REFUSED))] });
    });
  }

  /**
   * Gives the entry if a local read would give this very write. This node need not hold the members' grants now. The
   * changes that it has missed arrive with their next grants, and are recalled before the client gets one.
   */
  private vouchFor(
    session: Session,
    [key, version, origin]: Offer,
  ): { ttlMs: number; tags: readonly string[] } | undefined {
    if (accessFault(session, key)) return undefined;
    const { cursor } = this.store.values;
    const { placement } = this.membership;
    const id = session.prefix + key;
    const hash = hashId(id);
    const nowMs = this.runtime.nowMs();
    if (!placement || !this.owns(hash) || !cursor.seek(id, hash, nowMs) || !cursor.live) return undefined;
    if (routeOf(placement, hash).members.length > 1 && !cursor.isConfirmed()) return undefined;
    const { tags, agreed } = decodeMetadata(cursor.meta);
    if (version !== (agreed ? agreed.revision : cursor.version) || origin !== cursor.origin) return undefined;
    if (agreed?.isLease || this.context().marks.coversRecord(id, cursor.version, cursor.meta)) return undefined;
    return { ttlMs: cursor.deadlineMs === Infinity ? 0 : cursor.deadlineMs - nowMs, tags };
  }

  private owns(hash: number): boolean {
    const { placement } = this.membership;
    const route = placement && routeOf(placement, hash);
    return route !== undefined && route.selfAt >= 0 && route.isAtRest;
  }

  /** Reads only to confirm the copies or count a use. `done` is called even if the read is skipped. */
  private read(session: Session, ids: string[], mode: ReadMode, done: () => void): void {
    const { readingKeys } = this;
    const count = (keys: number): void => {
      readingKeys.all += keys;
      readingKeys.each.set(session, (readingKeys.each.get(session) ?? 0) + keys);
    };
    const isFull =
      readingKeys.all >= READING_KEYS_MAX.all || (readingKeys.each.get(session) ?? 0) >= READING_KEYS_MAX.each;
    if (ids.length === 0 || isFull) {
      done();
      return;
    }
    count(ids.length);
    const onEnd = (): void => {
      count(-ids.length);
      done();
    };
    // The read may end in the middle of another use of the store.
    const sink = { wants: () => false, hit: ignore, miss: ignore, fail: ignore, done: () => this.runtime.soon(onEnd) };
    this.context().values.readMany(IdList.of(ids), [...ids.keys()], mode, 'quorum', sink);
  }

  private shareFor({ prefix }: Session): Share {
    const { placement, self } = this.membership;
    this.partitions ??=
      placement?.routes.map(({ selfAt, isAtRest }) => Number(selfAt >= 0 && isAtRest)).join('') ?? '0';
    return { node: self.id, prefix, partitions: this.partitions };
  }
}
