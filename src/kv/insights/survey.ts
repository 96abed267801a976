import { partitionOfHash } from '../../base/ids.js';
import { Pacer } from '../../base/pacer.js';
import type { Runtime } from '../../base/runtime.js';
import type { ObservedEntry } from '../../store/types.js';
import type { Core } from '../types.js';
import { addToRow, FIGURES, largest } from './columns.js';
import type { Selection } from './selection.js';

/** A survey stops at this much work, some 20 ms, and takes the partitions that it has seen for a sample. */
const WORK = { max: 250_000, perRecord: 1, perId: 6, perCharacter: 1 / 32 };
export const BIG_KEYS = 20;

export interface SurveyRequest {
  tenant: string;
  selection: Selection;
  partitions: readonly number[];
  /** Looked at even if their partitions are not. */
  largeHashes: readonly number[];
}

export interface Contents {
  /** By group, the columns of `Figure`. */
  groups: Map<string, number[]>;
  big: [name: string, bytes: number][];
  isSample: boolean;
}

/** Counts the selected values that this node holds in some partitions. */
export async function survey(core: Core, runtime: Runtime, request: SurveyRequest): Promise<Contents> {
  const { tenant, selection, partitions } = request;
  const { values, partitionCount } = core.store;
  const groups = new Map<string, number[]>();
  let big = new Map<string, number>();
  let bigFromBytes = 0;
  let work = 0;

  function nameOf(entry: ObservedEntry): string | undefined {
    if (entry.tenant() !== tenant) return undefined;
    const id = entry.id();
    work += WORK.perId + id.length * WORK.perCharacter;
    const name = selection.nameOf(id);
    if (name === undefined) return undefined;
    const { version, meta } = entry.stamp();
    return core.isHidden(id, version, meta) ? undefined : name;
  }

  function noteSize(name: string, bytes: number): void {
    if (bytes < bigFromBytes || big.set(name, bytes).size < 2 * BIG_KEYS) return;
    big = new Map(largest(big, BIG_KEYS, ([, size]) => size));
    bigFromBytes = Math.min(...big.values()) + 1;
  }

  function count(entry: ObservedEntry): void {
    const name = nameOf(entry);
    if (name === undefined) return;
    addToRow(groups, selection.groupOf(name), FIGURES, [1, entry.size(), entry.costBytes]);
    noteSize(name, entry.size());
  }

  const pacer = new Pacer(runtime);
  let seen = 0;
  for (; seen < partitions.length && work < WORK.max; seen++) {
    values.survey(partitions[seen], count);
    work += values.count(partitions[seen]) * WORK.perRecord;
    if (pacer.isSliceOver()) await pacer.pause();
  }
  const unseen = new Set(partitions.slice(seen));
  for (const hash of request.largeHashes) {
    if (!unseen.has(partitionOfHash(hash, partitionCount))) continue;
    values.surveyHash(hash, (entry) => {
      const name = nameOf(entry);
      if (name !== undefined) noteSize(name, entry.size());
    });
  }
  for (const row of groups.values()) for (const column of row.keys()) row[column] *= partitions.length / seen;
  return { groups, big: largest(big, BIG_KEYS, ([, size]) => size), isSample: unseen.size > 0 };
}
