import type { Member } from '../../cluster/types.js';
import { type Edition, isNewer } from '../tiers/copies.js';
import { Backoff } from './backoff.js';
import type { ArtifactContext } from './context.js';
import { describe, listFrom } from './inventory.js';
import type { Listed } from './messages.js';

const ADOPTION_MS_MAX = 600_000;
/** An owner of the first release says 'done' though it has skipped some. */
const ADOPTS_ALL_FROM_PROTOCOL = 2;

/** Gives strays, the records of partitions that this node does not own, to their owners. Each stays until a majority has it. */
export class HandOver {
  private readonly underWay = new Set<number>();
  /** For the partitions of which something stayed here. */
  private readonly backoffs = new Map<number, Backoff>();

  constructor(private readonly context: ArtifactContext) {}

  /** Never rejects. */
  async release(partition: number): Promise<void> {
    if (this.underWay.has(partition) || this.backoffs.get(partition)?.isPaused) return;
    this.underWay.add(partition);
    try {
      await this.handOver(partition);
    } catch (error) {
      this.context.log.warn({ partition, err: error }, 'artifacts could not be handed to their owners');
    } finally {
      this.underWay.delete(partition);
    }
  }

  private async handOver(partition: number): Promise<void> {
    const { copies, peers, runtime, topology } = this.context;
    const strays = describe(this.context, copies.ids(partition));
    const route = topology.route(partition);
    const needed = Math.max(1, route.targetsNeeded);
    const owners = route.members.filter((member) => !peers.isSelf(member) && topology.isReachable(member));
    if (strays.length === 0 || owners.length === 0) return;
    const taken = await Promise.all(owners.map((owner) => this.offer(owner, partition, strays)));
    if (topology.route(partition).members.some((member) => peers.isSelf(member))) return;
    const safe = strays.filter(({ id }) => taken.filter((ids) => ids.has(id)).length >= needed);
    for (const { id, record } of safe) await copies.forget(id, record);
    if (safe.length === strays.length) return void this.backoffs.delete(partition);
    const backoff = this.backoffs.get(partition) ?? new Backoff(runtime);
    this.backoffs.set(partition, backoff);
    backoff.noteFailure();
  }

  /** The ids of the strays that the owner has taken, or holds a newer record of. */
  private async offer(owner: Member, partition: number, strays: Listed[]): Promise<Set<string>> {
    const isDone = await this.askToAdopt(owner, partition);
    const idsOf = (entries: Listed[]): Set<string> => new Set(entries.map(({ id }) => id));
    if (isDone && this.context.peers.protocolOf(owner) >= ADOPTS_ALL_FROM_PROTOCOL) return idsOf(strays);
    const held = new Map<string, Edition>();
    try {
      for await (const { entries } of listFrom(this.context, owner, partition)) {
        for (const { id, record } of entries) held.set(id, record);
      }
    } catch {
      // What it did not list stays here.
    }
    return idsOf(strays.filter(({ id, record }) => !isNewer(record, held.get(id))));
  }

  private async askToAdopt(owner: Member, partition: number): Promise<boolean> {
    const { peers, runtime } = this.context;
    const request = { handle: peers.newHandle(), partition, source: peers.self };
    const giveUpMs = runtime.nowMs() + ADOPTION_MS_MAX;
    while (runtime.nowMs() < giveUpMs) {
      const state = await peers.call(owner, 'adopt', request).catch(() => 'refused');
      if (state !== 'waiting') return state === 'done';
    }
    return false;
  }
}
