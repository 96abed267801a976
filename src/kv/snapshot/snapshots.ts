// A node's one file always tells of the last formation that it entered. Entering one overwrites the file, and so voids
// the values in it. `cluster/membership/restore.ts` decides, from the files of all nodes, whether those values count.

import { asBuffer } from '../../base/bytes.js';
import { broken } from '../../base/invariant.js';
import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Past } from '../../cluster/membership/restore.js';
import type { Placement } from '../../cluster/placement.js';
import type { Member } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import { isSealed, type View } from '../../cluster/view.js';
import type { Store } from '../../store/types.js';
import { GHOST_MS } from '../limits.js';
import type { Replica } from '../quorum/replica.js';
import { ContentsReader, ContentsWriter } from './contents.js';
import type { FileReader, SnapshotFolder } from './folder.js';
import { framed, framesIn } from './frames.js';

/** The wall clock counts whole milliseconds. */
const WALL_STEP_MS = 1;

export interface SnapshotOptions {
  folder: SnapshotFolder;
  /** How long after its start a node waits for the others of its last run. */
  waitMs: number;
}

interface Node {
  runtime: Runtime;
  log: Log;
  store: Store;
  replica: Replica;
  versions: VersionClock;
}

/** The first frame, as JSON. */
interface Header {
  formation: string;
  incarnation: number;
  /** How far the run got. Values follow only if it is 'saved'. */
  state: 'serving' | 'left' | 'saving' | 'saved';
  members: Member[];
  saved?: { seal: View; atWallUs: number; highestVersion: number };
}

const NO_VALUES = {
  serving: ['warn', 'starting without values: the last run did not stop cleanly'],
  saving: ['warn', 'starting without values: the last run did not finish its snapshot'],
  left: ['info', 'starting without values: the cluster was not sealed when this node stopped'],
} as const;

const causeOf = (error: unknown): string => (error as Error).message;

/** Loads this node's values at its start, voids them before it serves, and saves them once the cluster is sealed. */
export class Snapshots {
  readonly past: Past = {
    phase: 'opening',
    claim: { formation: '', incarnation: 0, isWitness: false, holdsValues: false },
    seal: undefined,
    members: [],
    notBeforeMs: 0,
    waitUntilMs: 0,
  };
  private readonly folder: SnapshotFolder;
  /** The file may tell of a clean stop, which must not be left there once this node serves again. */
  private mustVoid = true;
  private entered: Header | undefined;
  /** Held until it is voided. Freeing a large file is slow, and then falls to `close`, which does not block. */
  private file: FileReader | undefined;

  constructor(
    private readonly node: Node,
    private readonly options: SnapshotOptions,
  ) {
    this.folder = options.folder;
  }

  /** Never rejects. */
  async load(): Promise<void> {
    const { folder, past } = this;
    const { log, store } = this.node;
    let file: FileReader | undefined;
    try {
      file = await folder.open();
      if (file) await this.read(framesIn(file, folder.checksum));
      else {
        this.mustVoid = false;
        log.info({}, 'starting without values: there is no snapshot');
      }
    } catch (error) {
      log.error({ cause: causeOf(error) }, 'starting without values: the snapshot cannot be read');
      if (!this.entered) for (let at = 0; at < store.partitionCount; at++) store.values.clear(at);
    }
    past.phase = 'known';
    if (this.entered) await file?.close();
    else this.file = file;
  }

  /** To be called before anything is served in the view. Gives whether the values that were loaded count in it. */
  enter({ view, selfIndex }: Placement, self: Member): boolean {
    const { past } = this;
    const { formation } = view;
    const isNew = formation !== this.entered?.formation;
    this.entered = { formation, incarnation: self.incarnation, state: 'serving', members: view.members };
    if (!isNew) return false;
    this.void(this.entered);
    void this.file?.close();
    this.file = undefined;
    const isRestored = past.seal !== undefined && past.seal.formation === view.restoredFrom && selfIndex >= 0;
    if (view.restoredFrom)
      this.node.log.info({ formation, from: view.restoredFrom }, 'this cluster began with snapshots');
    // Only a restore resets partitions in a first view.
    const partitions = isRestored ? view.resetIn.filter((number) => number === 1).length : 0;
    if (partitions > 0) {
      const fields = { partitions, of: view.resetIn.length };
      this.node.log.warn(fields, 'partitions start empty: most of their owners have no snapshot');
    }
    if (!isRestored && (past.seal || past.phase === 'loading')) {
      this.node.log.warn({ formation }, 'dropping the snapshot: the cluster has formed without it');
    }
    past.claim = { formation, incarnation: self.incarnation, isWitness: true, holdsValues: false };
    past.seal = undefined;
    past.notBeforeMs = past.waitUntilMs = 0;
    return isRestored;
  }

  /** Never rejects. A node that has entered no view leaves its file as it found it. */
  async save(placement: Placement | undefined): Promise<void> {
    const { entered, folder } = this;
    const { runtime, log, store, replica, versions } = this.node;
    if (!entered) return;
    const seal = placement && placement.selfIndex >= 0 && isSealed(placement.view) ? placement.view : undefined;
    try {
      // Even if its values never get there, this node is then a witness for those of the others.
      this.mustVoid = true;
      this.writeNow({ ...entered, state: seal ? 'saving' : 'left' });
      if (!placement || !seal) {
        if (placement && placement.selfIndex >= 0) log.warn({}, 'saving no values: the cluster is not sealed');
        return;
      }
      // The wall clock first, so that a stall between the two shortens TTLs.
      const atWallUs = runtime.wallUs();
      const startedAtMs = runtime.nowMs();
      const highestVersion = Math.max(versions.next(), replica.marks.highest, replica.promises.highest);
      const header: Header = { ...entered, state: 'saved', saved: { seal, atWallUs, highestVersion } };
      const owned = [...seal.owners.keys()].filter((partition) => seal.owners[partition].includes(placement.selfIndex));
      const writer = new ContentsWriter({ store, marks: replica.marks }, startedAtMs);
      const frames = function* (): Generator<Uint8Array> {
        yield Buffer.from(JSON.stringify(header));
        yield* writer.frames(owned);
      };
      await folder.replace(framed(frames(), folder.checksum));
      log.info({ entries: writer.entries, ms: Math.round(runtime.nowMs() - startedAtMs) }, 'saved the snapshot');
    } catch (error) {
      log.error({ cause: causeOf(error) }, 'the snapshot cannot be written');
    }
  }

  private async read(frames: AsyncGenerator<Uint8Array, undefined>): Promise<void> {
    const { past } = this;
    const { runtime, log } = this.node;
    const { value: first } = await frames.next();
    if (!first) throw new Error('it has no header');
    const { formation, incarnation, state, members, saved }: Header = JSON.parse(asBuffer(first).toString());
    // A run that could not write to its folder may have gone on to another formation.
    const isWitness = state !== 'serving';
    this.mustVoid = isWitness;
    past.claim = { formation, incarnation, isWitness, holdsValues: false };
    past.members = members;
    if (isWitness) past.waitUntilMs = runtime.nowMs() + this.options.waitMs;
    if (state !== 'saved') log[NO_VALUES[state][0]]({}, NO_VALUES[state][1]);
    else if (saved) await this.readValues(saved, frames);
  }

  private async readValues(saved: NonNullable<Header['saved']>, frames: AsyncIterable<Uint8Array>): Promise<void> {
    const { past } = this;
    const { runtime, log, store, replica, versions } = this.node;
    const startedAtMs = runtime.nowMs();
    const downMs = (runtime.wallUs() - saved.atWallUs) / 1000;
    if (downMs < 0) log.warn({ behindMs: -downMs }, 'the clock is behind the snapshot: entries with a TTL are dropped');
    const savedAtMs = downMs < 0 ? undefined : startedAtMs - downMs - WALL_STEP_MS;
    const reader = new ContentsReader({ store, marks: replica.marks }, savedAtMs);
    past.phase = 'loading';
    for await (const frame of frames) {
      if (this.entered) return;
      reader.read(frame, runtime.nowMs());
    }
    if (this.entered) return;
    versions.observe(saved.highestVersion);
    for (let partition = 0; partition < store.partitionCount; partition++) {
      replica.inherit(partition, saved.highestVersion);
    }
    past.seal = saved.seal;
    past.claim = { ...past.claim, holdsValues: true };
    // The ghosts were not saved, so the writes that they guard against must be over.
    past.notBeforeMs = (savedAtMs ?? startedAtMs) + GHOST_MS;

    const { values, removals } = store.stats();
    const { entries, expired } = reader;
    const ms = Math.round(runtime.nowMs() - startedAtMs);
    log.info({ entries, expired, downMs: Math.round(downMs), ms }, 'loaded the snapshot');
    if (removals.evicted > 0) log.warn({ entries, kept: values }, 'the snapshot does not fit in memory or in a quota');
  }

  private writeNow(header: Header): void {
    const { folder } = this;
    folder.replaceNow(Buffer.concat([...framed([Buffer.from(JSON.stringify(header))], folder.checksum)]));
  }

  private void(header: Header): void {
    try {
      this.writeNow(header);
    } catch (error) {
      this.node.log.error(
        { cause: causeOf(error) },
        'the snapshot folder cannot be written: a stop will keep no values',
      );
      try {
        if (this.mustVoid) this.folder.removeNow();
      } catch (cause) {
        broken('the old snapshot cannot be voided, and could bring stale values back; make its folder writable', cause);
      }
    }
    this.mustVoid = false;
  }
}
