// A purge is one mark for a tenant, kind and team, and every artifact of theirs up to its version counts as deleted.
// So it also covers copies that no reachable member holds. The mark is kept and copied like a tombstone.
// Members are told of it at once, and a node that reads asks again every second, in case it was away.
import { LRUCache } from 'lru-cache';
import { UnavailableError } from '../../base/errors.js';
import { artifactId } from '../../base/ids.js';
import { type LimitedLog, limitLog } from '../../base/log.js';
import { sleep, within } from '../../base/runtime.js';
import { Scanner } from '../../cluster/scan.js';
import type { Member } from '../../cluster/types.js';
import type { Stamp } from '../../store/types.js';
import { type ArtifactScope, idOf } from '../types.js';
import type { ArtifactContext } from './context.js';
import type { Method, RequestOf } from './messages.js';
import { SLOW_MS } from './peers.js';

const FRESH_MS = 1000;
const DAY_MS = 24 * 3600 * 1000;
const PURGE_MARK_MS = 365 * DAY_MS;
/** How long a deletion outweighs the copy of an owner that was away. */
export const TOMBSTONE_MS = 7 * DAY_MS;
const SCOPES_MAX = 4096;
const SWEEP_WARNINGS = { lines: 1, perMs: 60_000 };

interface LastPurge {
  version: number;
  askedAtMs: number;
  asking: Promise<number> | undefined;
}

export class ArtifactPurges {
  /** By the id of the mark. */
  private readonly known = new LRUCache<string, LastPurge>({ max: SCOPES_MAX });
  private readonly warn: LimitedLog;
  private readonly scanner: Scanner;

  constructor(private readonly context: ArtifactContext) {
    const { copies, peers, runtime, versions } = context;
    this.scanner = new Scanner(runtime, peers.partitionCount);
    this.warn = limitLog(context.log, 'warn', runtime, SWEEP_WARNINGS);
    peers.handle('artifacts.clock', () => versions.next());
    peers.handle('artifacts.purged', ({ id }) => copies.stat(id, false)?.version ?? 0);
    peers.handle('artifacts.purge', async ({ version, ...scope }) => {
      const id = markIdOf(scope);
      const last = this.lastPurgeOf(id);
      await this.apply(scope, version, last);
      await copies.flush?.(id);
      return last.version;
    });
  }

  async purge(scope: ArtifactScope): Promise<void> {
    const { topology, versions, runtime } = this.context;
    // Throws for a kind or team with a NUL.
    idOf({ ...scope, key: '' });
    const members = topology.members();
    // The mark must be above every artifact, however wrong the clock was that stamped it.
    for (const version of await Promise.all(members.map((member) => this.ask(member, 'artifacts.clock', null)))) {
      versions.observe(version ?? 0);
    }
    const request = { ...scope, version: versions.next() };
    const replies = await Promise.all(members.map((member) => this.ask(member, 'artifacts.purge', request)));
    if (!replies.some((reply) => reply !== undefined)) throw new UnavailableError('no node could record the purge');
    // A member that missed the purge serves what it covers until it asks again, so the caller waits that long.
    if (replies.includes(undefined)) await sleep(runtime, FRESH_MS);
  }

  /** The version of the scope's last purge; 0 for none. It answers at once when it can, and never rejects. */
  purgedUpTo(scope: ArtifactScope): number | Promise<number> {
    const id = markIdOf(scope);
    const last = this.lastPurgeOf(id);
    const nowMs = this.context.runtime.nowMs();
    if (last.asking) return last.asking;
    if (nowMs - last.askedAtMs < FRESH_MS) return last.version;
    last.askedAtMs = nowMs;
    last.asking = this.refresh(scope, id, last);
    return last.asking;
  }

  private async refresh(scope: ArtifactScope, id: string, last: LastPurge): Promise<number> {
    const { peers, runtime } = this.context;
    const members = [peers.self, ...peers.otherOwners(id)];
    const learn = async (member: Member): Promise<void> =>
      this.apply(scope, (await this.ask(member, 'artifacts.purged', { id })) ?? 0, last);
    await within(runtime, SLOW_MS, Promise.allSettled(members.map(learn)));
    last.asking = undefined;
    return last.version;
  }

  /** `last` is passed in because a read that waits on it must see the version, even if `known` has dropped it. */
  private async apply(scope: ArtifactScope, version: number, last: LastPurge): Promise<void> {
    const { copies, versions } = this.context;
    versions.observe(version);
    if (version <= last.version) return;
    last.version = version;
    await copies.putTombstone(markIdOf(scope), this.stampOf(version, PURGE_MARK_MS));
    this.sweep(scope, version).catch((error) => this.warn({ err: error }, 'purged artifacts were left to eviction'));
  }

  /** Gives the room back. Repair copies its tombstones to the other owners, which frees their room too. */
  private async sweep(scope: ArtifactScope, version: number): Promise<void> {
    const { copies } = this.context;
    const prefix = idOf({ ...scope, key: '' });
    const idsIn = (partition: number) => copies.ids(partition).filter((id) => id.startsWith(prefix));
    await this.scanner.forEach(idsIn, async (id) => {
      const record = copies.stat(id, false);
      if (record?.live && record.version < version) await copies.putTombstone(id, this.stampOf(version, TOMBSTONE_MS));
    });
    // So many tombstones may have pushed out the purge mark, which is older.
    await copies.putTombstone(markIdOf(scope), this.stampOf(version, PURGE_MARK_MS));
  }

  /** With no origin, so that all members make the same record. */
  private stampOf(version: number, ttlMs: number): Stamp {
    return { version, origin: '', deadlineMs: this.context.runtime.nowMs() + ttlMs };
  }

  private lastPurgeOf(id: string): LastPurge {
    let last = this.known.get(id);
    if (last) return last;
    last = { version: 0, askedAtMs: -Infinity, asking: undefined };
    this.known.set(id, last);
    return last;
  }

  /** Undefined if the member gave no answer. */
  private async ask<M extends Method>(member: Member, method: M, request: RequestOf<M>) {
    const { topology, peers } = this.context;
    return topology.isReachable(member) ? peers.callOnce(member, method, request).catch(() => undefined) : undefined;
  }
}

/** A mark is stored under the empty kind, which no build tool has. */
function markIdOf({ tenant, kind, team }: ArtifactScope): string {
  return artifactId(tenant, '', kind, team);
}
