import { partitionOf } from '../../base/ids.js';
import { ignore, type Runtime, sleep } from '../../base/runtime.js';
import { CallError, type Network } from '../../cluster/network.js';
import type { Member, Topology } from '../../cluster/types.js';
import { byId } from '../../cluster/view.js';
import type { Awaitable } from '../tiers/copies.js';
import { RENEW_MS } from './handles.js';
import type { Method, ReplyOf, RequestOf } from './messages.js';

/** How long a client is kept waiting for a node whose answer it can do without. */
export const SLOW_MS = 200;
const CALL_TIMEOUT_MS = 3000;
/** How long a call is repeated to a node that is busy but still answers its heartbeats. */
const PATIENCE_MS = 8000;
const RETRY_PAUSE_MS = 50;
/** Above a long garbage collection, and well below the time after which a member counts as unreachable. */
const PAUSED_MS = 400;
const BULK_METHODS: ReadonlySet<Method> = new Set(['open', 'read', 'store', 'write', 'list']);

const wireNameOf = (method: Method): string => (method.includes('.') ? method : `artifact.${method}`);

/** The artifact calls, typed, to any member. A call to this node goes straight to its handler, copying nothing. */
export class Peers {
  private readonly handlers = new Map<Method, (request: never) => unknown>();
  private readonly handlePrefix: string;
  private handleCount = 0;

  constructor(
    private readonly network: Network,
    private readonly topology: Topology,
    private readonly runtime: Runtime,
    readonly partitionCount: number,
  ) {
    this.handlePrefix = `${topology.self.id}/${Math.floor(runtime.random() * 2 ** 48).toString(36)}/`;
  }

  get self(): Member {
    return this.topology.self;
  }

  isSelf(member: Member): boolean {
    return member.id === this.topology.self.id;
  }

  partitionOf(id: string): number {
    return partitionOf(id, this.partitionCount);
  }

  /** The members that hold the id's partition, or are about to, and that answer. */
  reachableOwners(id: string): Member[] {
    const { members } = this.topology.route(this.partitionOf(id));
    return members.filter((member) => this.topology.isReachable(member));
  }

  /** Without those that the partition is moving to, which may lack what it holds. */
  reachableSettledOwners(id: string): Member[] {
    const { members, ownerMask } = this.topology.route(this.partitionOf(id));
    return members.filter((member, place) => ownerMask & (1 << place) && this.topology.isReachable(member));
  }

  otherOwners(id: string): Member[] {
    return this.reachableOwners(id).filter((owner) => !this.isSelf(owner));
  }

  /** All other members that answer. */
  reachableBesides(known: readonly Member[] = []): Member[] {
    const isKnown = (member: Member): boolean => this.isSelf(member) || known.some(({ id }) => id === member.id);
    return this.topology.members().filter((member) => !isKnown(member) && this.topology.isReachable(member));
  }

  /** Whether a ping to the member is overdue. One that only waits for room or for its disk still answers pings. */
  seemsPaused(member: Member): boolean {
    return !this.isSelf(member) && this.topology.silentMs(member) >= PAUSED_MS;
  }

  /** This node's index among the members by id, and their number. */
  place(): [index: number, count: number] {
    const members = this.topology.members().toSorted(byId);
    const index = members.findIndex((member) => this.isSelf(member));
    return index < 0 ? [0, 1] : [index, members.length];
  }

  protocolOf(member: Member): number {
    return this.network.protocolOf(member.address);
  }

  handle<M extends Method>(method: M, handler: (request: RequestOf<M>) => Awaitable<ReplyOf<M>>): void {
    this.handlers.set(method, handler);
    this.network.handle(wireNameOf(method), handler);
  }

  callOnce<M extends Method>(member: Member, method: M, request: RequestOf<M>): Promise<ReplyOf<M>> {
    if (this.isSelf(member)) return this.call(member, method, request);
    const options = { timeoutMs: CALL_TIMEOUT_MS, bulk: BULK_METHODS.has(method) };
    return this.network.call(member.address, wireNameOf(method), request, options);
  }

  /** The request may be sent again, so it must stay unchanged until this settles or `isWanted` turns false. */
  async call<M extends Method>(
    member: Member,
    method: M,
    request: RequestOf<M>,
    isWanted = (): boolean => true,
  ): Promise<ReplyOf<M>> {
    if (this.isSelf(member)) return this.handlers.get(method)?.(request as never) as Awaitable<ReplyOf<M>>;
    const giveUpMs = this.runtime.nowMs() + PATIENCE_MS;
    for (;;) {
      try {
        return await this.callOnce(member, method, request);
      } catch (error) {
        const isBusy = error instanceof CallError && (error.reason === 'timeout' || error.reason === 'overloaded');
        if (!isBusy || !this.topology.isReachable(member) || this.runtime.nowMs() > giveUpMs) throw error;
        await sleep(this.runtime, RETRY_PAUSE_MS);
        if (!isWanted()) throw error;
      }
    }
  }

  newHandle(): string {
    return this.handlePrefix + ++this.handleCount;
  }

  /** Keeps a handle alive on the member. The function that it gives stops that, and closes the handle if it `isOpen`. */
  hold(member: Member, handle: string): (isOpen?: boolean) => void {
    const renew = (): void => {
      cancel = this.runtime.after(RENEW_MS, renew);
      this.call(member, 'renew', { handle }).catch(ignore);
    };
    let cancel = this.runtime.after(RENEW_MS, renew);
    return (isOpen = true) => {
      cancel();
      // If this is lost, the member closes the handle once the renewals have stopped.
      if (isOpen) this.call(member, 'end', { handle }).catch(ignore);
    };
  }
}
