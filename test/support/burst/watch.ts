// What a load does to the nodes themselves. Peak memory is read from /proc, so this needs Linux.
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TestNode } from '../cluster.js';

const POLL_MS = 100;
const NEW_VIEW = 'entered a new view';
const CUT_OFF = 'cut off from the majority';

export interface Health {
  /** The most that any node has had resident since it started. */
  peakBytes: number;
  /** Lost majorities, changes of view and ended nodes. Empty if all was well. */
  upsets: string[];
}

/** 0 for a process that has ended. */
function peakResidentBytes(pid: number): number {
  try {
    return 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1] ?? 0);
  } catch {
    return 0;
  }
}

const countLines = (node: TestNode, message: string): number => node.logs().filter(({ msg }) => msg === message).length;

async function watchNode(node: TestNode, isOver: () => boolean): Promise<Health> {
  const [views, cutOffs] = [countLines(node, NEW_VIEW), countLines(node, CUT_OFF)];
  let peakBytes = peakResidentBytes(node.pid);
  // Otherwise a reworded log line or a missing /proc would pass for good health.
  if (views === 0) throw new Error(`${node.id} has never logged "${NEW_VIEW}"`);
  if (peakBytes === 0) throw new Error(`the peak memory of ${node.id} cannot be read`);

  let lostMajority = false;
  for (let isLast = false; !isLast && node.running; ) {
    await sleep(POLL_MS);
    isLast = isOver();
    // A lease that runs out shows only here, and not in the log.
    const ready = await node.management('/ready').catch(() => undefined);
    lostMajority ||= ready?.text === 'no-majority';
    peakBytes = Math.max(peakBytes, peakResidentBytes(node.pid));
  }
  const upsets: string[] = [];
  if (lostMajority || countLines(node, CUT_OFF) > cutOffs) upsets.push(`${node.id} lost its majority`);
  if (countLines(node, NEW_VIEW) > views) upsets.push(`${node.id} saw a view change`);
  if (!node.running) upsets.push(`${node.id} ended`);
  return { peakBytes, upsets };
}

/** Runs `work`, and says how the nodes fared meanwhile. */
export async function watched<T>(nodes: readonly TestNode[], work: () => Promise<T>): Promise<[T, Health]> {
  let isOver = false;
  const watching = Promise.all(nodes.map((node) => watchNode(node, () => isOver)));
  const [result, each] = await Promise.all([work().finally(() => (isOver = true)), watching]);
  const peakBytes = Math.max(...each.map((health) => health.peakBytes));
  return [result, { peakBytes, upsets: each.flatMap((health) => health.upsets) }];
}
