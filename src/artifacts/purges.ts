// A purge is one mark for a tenant, kind and team, and every artifact of theirs up to its version counts as deleted.
// So it also covers copies that no reachable member holds. The mark is kept and copied like that of any deletion.
// Members are told of it at once, and a node that reads asks again every second, in case it was away.
import { LRUCache } from 'lru-cache';
import { UnavailableError } from '../base/errors.js';
import { artifactId, partitionOf } from '../base/ids.js';
import { type LimitedLog, type Log, limitLog } from '../base/log.js';
import { sleep, within } from '../base/runtime.js';
import type { Member } from '../cluster/types.js';
import type { VersionClock } from '../cluster/versions.js';
import type { Stamp } from '../store/types.js';
import { ArtifactScanner, type ScanOptions } from './scan.js';
import type { ArtifactName } from './types.js';

const FRESH_MS = 1000;
/** As in a look-up, a read does not wait for a slow node. */
const SLOW_MS = 200;
const CALL_TIMEOUT_MS = 3000;
const DAY_MS = 24 * 3600 * 1000;
const PURGE_MARK_MS = 365 * DAY_MS;
const SWEPT_MARK_MS = 7 * DAY_MS;
const SCOPES_MAX = 4096;
const SWEEP_WARNINGS = { lines: 1, perMs: 60_000 };

type Scope = Omit<ArtifactName, 'key'>;

interface Knowledge {
  version: number;
  askedAtMs: number;
  asking: Promise<number> | undefined;
}

interface PurgeCalls {
  clock: null;
  purged: { id: string };
  purge: Scope & { version: number };
}

export class ArtifactPurges {
  /** By the id of the mark. */
  private readonly known = new LRUCache<string, Knowledge>({ max: SCOPES_MAX });
  private readonly warn: LimitedLog;
  private readonly scanner: ArtifactScanner;
  private readonly handlers: { [M in keyof PurgeCalls]: (request: PurgeCalls[M]) => number | Promise<number> };

  constructor(private readonly options: ScanOptions & { versions: VersionClock; log: Log }) {
    const { copies, partitionCount, runtime, network, versions } = options;
    this.scanner = new ArtifactScanner(copies, partitionCount, runtime);
    this.warn = limitLog(options.log, 'warn', runtime, SWEEP_WARNINGS);
    this.handlers = {
      clock: () => versions.next(),
      purged: async ({ id }) => (await copies.stat(id, false))?.version ?? 0,
      purge: async ({ version, ...scope }) => {
        const id = markIdOf(scope);
        const knowledge = this.knowledgeOf(id);
        await this.apply(scope, version, knowledge);
        await copies.flush?.(id);
        return knowledge.version;
      },
    };
    for (const [method, handler] of Object.entries(this.handlers))
      network.handle<never>(`artifacts.${method}`, handler);
  }

  async purge(scope: Scope): Promise<void> {
    const { topology, versions, runtime } = this.options;
    const members = topology.members();
    // The mark must be above every artifact, however wrong the clock was that stamped it.
    for (const version of await Promise.all(members.map((member) => this.ask(member, 'clock', null)))) {
      versions.observe(version ?? 0);
    }
    const request = { ...scope, version: versions.next() };
    const replies = await Promise.all(members.map((member) => this.ask(member, 'purge', request)));
    if (!replies.some((reply) => reply !== undefined)) throw new UnavailableError('no node could record the purge');
    // A member that was not told may go by what it knew for this long.
    if (replies.includes(undefined)) await sleep(runtime, FRESH_MS);
  }

  /** The version of the scope's last purge; 0 for none. It answers at once when it can, and never rejects. */
  purgedUpTo(scope: Scope): number | Promise<number> {
    const id = markIdOf(scope);
    const knowledge = this.knowledgeOf(id);
    const nowMs = this.options.runtime.nowMs();
    if (knowledge.asking) return knowledge.asking;
    if (nowMs - knowledge.askedAtMs < FRESH_MS) return knowledge.version;
    knowledge.askedAtMs = nowMs;
    knowledge.asking = this.refresh(scope, id, knowledge);
    return knowledge.asking;
  }

  private async refresh(scope: Scope, id: string, knowledge: Knowledge): Promise<number> {
    const { topology, partitionCount, runtime } = this.options;
    const owners = topology.route(partitionOf(id, partitionCount)).members;
    const members = [topology.self, ...owners.filter((owner) => owner.id !== topology.self.id)];
    const learn = async (member: Member): Promise<void> =>
      this.apply(scope, (await this.ask(member, 'purged', { id })) ?? 0, knowledge);
    await within(runtime, SLOW_MS, Promise.allSettled(members.map(learn)));
    knowledge.asking = undefined;
    return knowledge.version;
  }

  /** `knowledge` is passed in because a read that waits on it must see the version, even if `known` has dropped it. */
  private async apply(scope: Scope, version: number, knowledge: Knowledge): Promise<void> {
    const { copies, versions } = this.options;
    versions.observe(version);
    if (version <= knowledge.version) return;
    knowledge.version = version;
    await copies.mark(markIdOf(scope), this.stampOf(version, PURGE_MARK_MS));
    this.sweep(scope, version).catch((error) => this.warn({ err: error }, 'purged artifacts were left to eviction'));
  }

  /** Gives the room back. The marks that it leaves have the other owners do the same. */
  private async sweep(scope: Scope, version: number): Promise<void> {
    const { copies } = this.options;
    await this.scanner.scan(artifactId(scope.tenant, scope.kind, scope.team, ''), async (id) => {
      const record = await copies.stat(id, false);
      if (record?.live && record.version < version) await copies.mark(id, this.stampOf(version, SWEPT_MARK_MS));
    });
    // So many marks may have pushed out the oldest.
    await copies.mark(markIdOf(scope), this.stampOf(version, PURGE_MARK_MS));
  }

  /** With no origin, so that all members make the same mark. */
  private stampOf(version: number, ttlMs: number): Stamp {
    return { version, origin: '', deadlineMs: this.options.runtime.nowMs() + ttlMs };
  }

  private knowledgeOf(id: string): Knowledge {
    let knowledge = this.known.get(id);
    if (knowledge) return knowledge;
    knowledge = { version: 0, askedAtMs: -Infinity, asking: undefined };
    this.known.set(id, knowledge);
    return knowledge;
  }

  /** Undefined if the member gave no answer. */
  private async ask<M extends keyof PurgeCalls>(
    member: Member,
    method: M,
    request: PurgeCalls[M],
  ): Promise<number | undefined> {
    const { topology, network } = this.options;
    try {
      if (member.id === topology.self.id) return await this.handlers[method](request);
      if (!topology.isReachable(member)) return undefined;
      return await network.call<number>(member.address, `artifacts.${method}`, request, { timeoutMs: CALL_TIMEOUT_MS });
    } catch {
      return undefined;
    }
  }
}

/** No build tool has the empty kind. */
function markIdOf({ tenant, kind, team }: Scope): string {
  return artifactId(tenant, '', kind, team);
}
