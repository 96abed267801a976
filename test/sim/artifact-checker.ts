import { type ArtifactInfo, type ArtifactName, idOf } from '../../src/artifacts/types.js';
import { artifactId } from '../../src/base/ids.js';
import { entityTag } from '../../src/protocols/build-tools/range.js';
import type { ArtifactRecord } from '../../src/store/types.js';
import { evictionsOn, isSame, newestOf, recordOn, Watch } from './artifact-watch.js';
import type { Run, Runs } from './runs.js';
import type { World } from './world.js';

export const SCOPE = { tenant: 'default', kind: 'sim' };
/** Only this team is ever purged, so that a miss in the other never has that excuse. */
export const PURGED_TEAM = 'purged';
/** In the order of a listing. */
export const NAMES: ArtifactName[] = ['kept', PURGED_TEAM].flatMap((team) =>
  ['a', 'ab', 'b'].map((key) => ({ ...SCOPE, team, key })),
);
export const PURGE_MARK_ID = artifactId(SCOPE.tenant, '', SCOPE.kind, PURGED_TEAM);
export const IDS = [...NAMES.map(idOf), PURGE_MARK_ID];

export const labelOf = ({ team, key }: ArtifactName): string => `${team}/${key}`;

export interface SimUpload {
  name: ArtifactName;
  bytes: Buffer;
  /** Its body has given the last byte. */
  isSent: boolean;
  watch: Watch;
}

/** An artifact's metadata is the index of its upload. */
export type Found = ArtifactInfo<number>;

/** Holds each artifact operation against what the documentation promises, as it ends. */
export class ArtifactChecker {
  readonly uploads: SimUpload[] = [];
  /** Checks that could have failed. */
  readonly counts = { artifactsWhole: 0, artifactsNewest: 0, artifactChanges: 0, artifactLocks: 0 };
  /** A purge has begun. */
  mayBePurged = false;
  /** The version up to which each run knows of a purge. */
  private readonly purgedUpTo = new Map<Run, number>();
  private readonly byTag = new Map<string, SimUpload>();
  private readonly locks: { id: string; view: string; from: number; to: number }[] = [];
  private readonly lastSeen = new Map<string, { newest: ArtifactRecord | undefined; losses: number }>();

  constructor(
    private readonly world: World,
    private readonly runs: Runs,
  ) {}

  watch(via: Run, ids: readonly string[]): Watch {
    for (const id of ids) this.checkKept(id);
    return new Watch(this.world, this.runs, via, ids);
  }

  /** For a look-up that begins now. The function that it gives takes the result, and gives the upload if it is whole. */
  beginLookUp(watch: Watch, asks: 'owners' | 'members'): (name: ArtifactName, found?: Found) => SimUpload | undefined {
    const purgedUpTo = this.purgedUpTo.get(watch.via) ?? 0;
    return (name, found) => {
      const id = idOf(name);
      const asked = asks === 'owners' ? watch.owners(id).filter((run) => run !== undefined) : watch.reached();
      const reachable = newestOf(asked.map((run) => watch.heldThroughout(run, id)));
      if (reachable) this.counts.artifactsNewest++;
      if (!found) return void this.checkMiss(watch, name, reachable);
      const { version } = found;
      if (reachable && version < reachable.version) this.report('stale artifact', watch, name, { version, reachable });
      if (name.team === PURGED_TEAM && version <= purgedUpTo) this.report('purged artifact', watch, name, { version });
      return this.checkWhole(watch, name, found);
    };
  }

  /** `offset` is where the chunk should lie in the upload. */
  checkChunk(watch: Watch, { name, bytes }: SimUpload, offset: number, chunk: Uint8Array): void {
    if (bytes.subarray(offset, offset + chunk.length).equals(chunk)) return;
    this.report('torn artifact', watch, name, { offset });
  }

  /** A download carries on from any owner that has its version. */
  checkBrokenOff(watch: Watch, name: ArtifactName, { version, meta }: Found): void {
    const id = idOf(name);
    const isSource = (run: Run | undefined): boolean => {
      const record = run && watch.heldThroughout(run, id);
      return record?.live === true && record.version === version && isSame(record, recordOn(run as Run, id));
    };
    if (watch.owners(id).some(isSource)) this.report('broken download', watch, name, { version, upload: meta });
  }

  /** An upload or deletion replaces what every owner in reach held, however the clocks are set. */
  checkChanged(watch: Watch, name: ArtifactName, version = 0): void {
    const id = idOf(name);
    const owners = watch.owners(id).filter((run) => run && !watch.hasEvicted(run)) as Run[];
    if (owners.length > 0) this.counts.artifactChanges++;
    for (const run of owners) {
      const [before, now] = [watch.heldAtStart(run, id), recordOn(run, id)];
      if (now && now.version >= version && !isSame(before, now)) continue;
      this.report('artifact not replaced', watch, name, { on: run.id, version, held: now?.version });
    }
  }

  checkRefused(watch: Watch, name: ArtifactName, error: Error): void {
    const isAnyReached = watch.owners(idOf(name)).some((run) => run && !watch.hasEvicted(run));
    if (isAnyReached) this.report('artifact refused', watch, name, { error: error.message });
  }

  /** From now on, the members that it reached serve nothing that any of them held. */
  notePurge(watch: Watch): void {
    const reached = watch.reached();
    const ids = NAMES.filter(({ team }) => team === PURGED_TEAM).map(idOf);
    const covered = newestOf(reached.flatMap((run) => ids.map((id) => watch.heldAtStart(run, id))))?.version ?? 0;
    for (const run of reached) this.purgedUpTo.set(run, Math.max(covered, this.purgedUpTo.get(run) ?? 0));
  }

  /** For a lock that was held from `from` until now. Locks exclude each other while their nodes agree on who is alive. */
  checkLock(watch: Watch, name: ArtifactName, from: number): void {
    const [id, { view }] = [idOf(name), watch];
    if (!view || watch.owners(id).includes(undefined) || this.world.wires.firstRelease.size > 0) return;
    this.counts.artifactLocks++;
    const other = this.locks.find((lock) => lock.id === id && lock.view === view && lock.to > from);
    if (other) this.report('lock held twice', watch, name, { from, other });
    this.locks.push({ id, view, from, to: this.world.now });
  }

  /** Only an eviction or the end of a node takes the newest record out of the cluster. A hand-over never does. */
  checkKept(id: string): void {
    const { all, alive } = this.runs;
    const losses = all.reduce((sum, run) => sum + evictionsOn(run), all.length - alive.length);
    const newest = newestOf(alive.map((run) => recordOn(run, id)));
    const last = this.lastSeen.get(id);
    this.lastSeen.set(id, { newest, losses });
    if (last?.losses !== losses || !last.newest?.live || last.newest.version <= (newest?.version ?? 0)) return;
    this.world.report('lost artifact', { id, version: last.newest.version });
  }

  report(kind: string, { via }: Watch, name: ArtifactName, fields: object): void {
    this.world.report(kind, { via: via.id, name: labelOf(name), ...fields });
  }

  private checkWhole(watch: Watch, name: ArtifactName, found: Found): SimUpload | undefined {
    const upload = this.uploads[found.meta];
    this.counts.artifactsWhole++;
    if (upload?.name !== name || !upload.isSent || upload.bytes.length !== found.size) {
      return void this.report('torn artifact', watch, name, { upload: found.meta, size: found.size });
    }
    const tag = `${labelOf(name)} ${entityTag(found)}`;
    const other = this.byTag.get(tag) ?? upload;
    this.byTag.set(tag, upload);
    const { view } = upload.watch;
    if (other !== upload && view && other.watch.view === view) this.report('shared ETag', watch, name, { tag });
    return upload;
  }

  /** `reachable` is the newest record on the nodes that had to be asked. */
  private checkMiss(watch: Watch, name: ArtifactName, reachable: ArtifactRecord | undefined): void {
    const [id, everyone] = [idOf(name), watch.everyone()];
    if ((name.team === PURGED_TEAM && this.mayBePurged) || everyone.some((run) => watch.hasEvicted(run))) return;
    const newest = newestOf(everyone.map((run) => recordOn(run, id)));
    if (!newest?.live) return;
    const holders = everyone.filter((run) => watch.heldAtStart(run, id) || recordOn(run, id));
    const reached = watch.reached();
    // If no owner has it, the other members are asked.
    const areAllReached = holders.every(
      (run) => reached.includes(run) && isSame(watch.heldThroughout(run, id), newest),
    );
    if (areAllReached || isSame(reachable, newest)) this.report('missed artifact', watch, name, { newest });
  }
}
