// Every wait for memory is a wait in a `Limiter`. They are taken in this order, and whoever holds one waits only for a
// later one, so no circle of waiting can form. A fraction is of SHOAL_MAX_MEMORY. Those from 1 to 4 give up as
// much as half if SHOAL_MAX_TLS_CONNECTIONS sets memory aside.
//
//   0  TLS records over 4 KiB whose requests are not yet admitted: 1/64
//   1  Heads over 4 KiB, and bodies up to 64 KiB, as they arrive: 1/64
//   2  Larger bodies, with their copies: 1/16. Buck's uploads over 256 KiB or of unknown size: 32 at a time, and then
//      its metadata: 1/128
//   3  Requests at work: 1/32, for at most 4,096 keys
//   4  Replies with a value over 64 KiB, and those that found no room among the small ones (1/32): 1/16. Buck's
//      replies, and then Bazel's action results: 1/128 each
//   5  Artifacts on their way through a node. Uploads up to 256 KiB: 8 MiB. Longer ones: 32 at a time. Copies for
//      catch-up and repair: 8 MiB
//   6  An upload's claim on its tenant's quota
//   7  Its claim on the node's room: three quarters of the store's room for artifacts, or of the disk's
//   8  The store's line for the quota, and then its own. One upload at a time evicts for its room, and 4,096 wait
//   9  Bucket look-ups: 64 at a time. Scans and disk flushes: one at a time each
//
// An upload takes 6 to 8 on one owner after the other, in order of node id. One of unknown size starts on a loan from a
// part of the room that claims never use. It never waits for a loan, and makes its claims when one is refused.
import { UnavailableError } from './errors.js';
import { invariant } from './invariant.js';
import { type Linked, List } from './list.js';
import type { Runtime } from './runtime.js';

const WAITERS_MAX = 10_000;
/** How often waiters and slow clients are timed, and so how late either may be noticed. */
const SWEEP_MS = 250;
/** A group earns this part of the capacity in each round, which also bounds the rounds that one waiter costs. */
const ROUND_SHARE = 1 / 64;

export interface LimiterOptions {
  capacity: number;
  waitersMax?: number;
  /** No limit unless given. */
  waitMsMax?: number;
}

export type Refusal = 'too-many-waiters' | 'waited-too-long';

export class RefusedError extends UnavailableError {
  constructor(readonly refusal: Refusal) {
    super(refusal === 'too-many-waiters' ? 'too many are already waiting for memory' : 'waited too long for memory');
  }
}

/** An amount that has been taken. */
export interface Permit {
  /** The holder now waits for its client. Once others have queued for `limitMs`, this calls `cut` and releases. */
  awaitClient(limitMs: number, cut: () => void): void;
  /** Ends `awaitClient`. The node's own work has no time limit. */
  resume(): void;
  /** Safe to repeat. */
  release(): void;
}

interface Waiter extends Linked<Waiter> {
  amount: number;
  group: Group;
  sinceMs: number;
  isPromoted: boolean;
  done(refusal?: Refusal): void;
}

interface Group extends Linked<Group> {
  name: string;
  waiters: List<Waiter>;
  /** How much it may take before the next group is served. */
  credit: number;
}

/**
 * Shares out a capacity. Groups are served in equal amounts (deficit round robin), and each group in order of arrival.
 * The waiter that is next stays next until it fits, so small amounts cannot starve a large one. An amount above the
 * capacity fits when nothing else is taken. A holder must never wait for the same limiter again.
 */
export class Limiter {
  readonly capacity: number;
  private readonly waitersMax: number;
  private readonly waitMsMax: number;
  private taken = 0;
  private withheld = 0;
  private waiterCount = 0;
  /** Only those with waiters. The first in `round` is being served. */
  private readonly groups = new Map<string, Group>();
  private readonly round = new List<Group>();
  private longest: Group | undefined;
  private readonly clients = new Map<Permit, { leftMs: number; cut: () => void; group: string }>();
  private cuts = 0;
  private isServing = false;
  private cancelSweep: (() => void) | undefined;

  constructor(
    private readonly runtime: Runtime,
    { capacity, waitersMax = WAITERS_MAX, waitMsMax = Infinity }: LimiterOptions,
  ) {
    this.capacity = capacity;
    this.waitersMax = waitersMax;
    this.waitMsMax = waitMsMax;
  }

  get used(): number {
    return this.taken;
  }

  get waiting(): number {
    return this.waiterCount;
  }

  /** False if the amount does not fit, or anyone waits. */
  tryTake(amount: number): boolean {
    if (this.waiterCount > 0 || !this.fits(amount)) return false;
    this.taken += amount;
    return true;
  }

  /** For an amount that is already spent. It may go over the capacity. */
  forceTake(amount: number): void {
    this.taken += amount;
  }

  /** Lowers the capacity by this much until the next call. Unlike a taken amount, it never keeps a lone waiter out. */
  withhold(amount: number): void {
    this.withheld = amount;
    if (this.waiterCount > 0) this.serve();
  }

  /** Amounts are whole numbers, and need not come back in the parts in which they were taken. */
  release(amount: number): void {
    this.taken -= amount;
    invariant(this.taken >= 0, 'a limiter got back more than it gave');
    if (this.waiterCount > 0) this.serve();
  }

  /**
   * Calls `done` once, perhaps before it returns: with nothing when the amount is taken, or with a refusal.
   * Gives a function that cancels the wait, so that `done` is never called. After `done` that function does nothing.
   */
  wait(amount: number, groupName: string, done: (refusal?: Refusal) => void): () => void {
    const group = this.groups.get(groupName) ?? this.addGroup(groupName);
    const sinceMs = this.runtime.nowMs();
    const waiter: Waiter = { amount, group, sinceMs, isPromoted: false, done, previous: undefined, next: undefined };
    this.waiterCount++;
    group.waiters.add(waiter);
    if (!this.longest || group.waiters.length >= this.longest.waiters.length) this.longest = group;
    // The longest queue pays for an overflow, so that one tenant's flood does not shut the others out.
    if (this.waiterCount > this.waitersMax) this.finish(this.longest.waiters.last ?? waiter, 'too-many-waiters');
    this.serve();
    return () => {
      if (this.remove(waiter)) this.serve();
    };
  }

  /** Rejects with a `RefusedError`, or with the signal's reason. */
  take(amount: number, group = '', signal?: AbortSignal): Promise<Permit> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.tryTake(amount)) return resolve(this.permit(amount, group));
      const abort = (): void => {
        cancel();
        reject(signal?.reason);
      };
      signal?.addEventListener('abort', abort);
      const cancel = this.wait(amount, group, (refusal) => {
        signal?.removeEventListener('abort', abort);
        if (refusal) reject(new RefusedError(refusal));
        else resolve(this.permit(amount, group));
      });
    });
  }

  /** Wraps an amount that the caller has taken. */
  permit(amount: number, group = ''): Permit {
    let isHeld = true;
    const permit: Permit = {
      awaitClient: (leftMs, cut) => {
        if (isHeld) this.clients.set(permit, { leftMs, cut, group });
        this.scheduleSweep();
      },
      resume: () => void this.clients.delete(permit),
      release: () => {
        if (!isHeld) return;
        isHeld = false;
        this.clients.delete(permit);
        this.release(amount);
      },
    };
    return permit;
  }

  private fits(amount: number): boolean {
    return this.taken === 0 || this.taken + amount <= this.capacity - this.withheld;
  }

  private addGroup(name: string): Group {
    const group: Group = { name, waiters: new List(), credit: 0, previous: undefined, next: undefined };
    this.groups.set(name, group);
    this.round.add(group);
    return group;
  }

  private serve(): void {
    // A waiter that releases from within `done` must not deepen the stack for each one behind it.
    if (this.isServing) return;
    this.isServing = true;
    try {
      for (let group = this.round.first; group?.waiters.first; group = this.round.first) {
        const waiter = group.waiters.first;
        const cost = Math.min(waiter.amount, this.capacity);
        if (group.credit < cost) {
          group.credit += this.round.length === 1 ? cost - group.credit : this.capacity * ROUND_SHARE;
          this.round.remove(group);
          this.round.add(group);
        } else if (this.fits(waiter.amount)) {
          group.credit -= cost;
          this.taken += waiter.amount;
          this.finish(waiter);
        } else break;
      }
    } finally {
      this.isServing = false;
      this.scheduleSweep();
    }
  }

  private finish(waiter: Waiter, refusal?: Refusal): void {
    this.remove(waiter);
    waiter.done(refusal);
  }

  private remove(waiter: Waiter): boolean {
    const { group } = waiter;
    if (!group.waiters.has(waiter)) return false;
    this.waiterCount--;
    group.waiters.remove(waiter);
    if (group.waiters.length === 0) {
      this.groups.delete(group.name);
      this.round.remove(group);
    }
    return true;
  }

  private scheduleSweep(): void {
    if (this.waiterCount === 0) {
      this.cancelSweep?.();
      this.cancelSweep = undefined;
    } else if (this.clients.size > 0 || this.waitMsMax < Infinity) {
      this.cancelSweep ??= this.runtime.after(SWEEP_MS, () => this.sweep());
    }
  }

  private sweep(): void {
    this.cancelSweep = undefined;
    const lateMs = this.runtime.nowMs() - this.waitMsMax;
    for (const waiter of this.waitersSince(lateMs)) {
      // Refusing one may have served or cancelled another.
      if (waiter.group.waiters.has(waiter)) this.finish(waiter, 'waited-too-long');
    }
    this.serve();
    for (const [permit, client] of this.clients) {
      // Counting sweeps rather than reading the clock keeps a pause of this process from being held against clients.
      client.leftMs -= SWEEP_MS;
      if (client.leftMs > 0 || this.waiterCount === 0) continue;
      if (this.cuts++ % 2 === 0) this.promoteNewest(client.group);
      client.cut();
      permit.release();
    }
  }

  private waitersSince(sinceMs: number): Waiter[] {
    const found: Waiter[] = [];
    for (let group = this.round.first; group; group = group.next) {
      for (let waiter = group.waiters.first; waiter; waiter = waiter.next) {
        if (waiter.sinceMs <= sinceMs) found.push(waiter);
        else if (!waiter.isPromoted) break;
      }
    }
    return found;
  }

  /**
   * Moves the newest waiter to the front. If a hundred stalled clients are in the queue, each holds the permit for its
   * full time, and a healthy client behind them would have to wait for all hundred.
   */
  private promoteNewest(groupName: string): void {
    const waiters = this.groups.get(groupName)?.waiters;
    const newest = waiters?.last;
    if (!newest || waiters.first?.isPromoted) return;
    newest.isPromoted = true;
    waiters.remove(newest);
    waiters.add(newest, waiters.first);
  }
}
