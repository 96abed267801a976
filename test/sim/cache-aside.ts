// Clients that read through every node and store on a miss, against simulated nodes whose memory is full.

import { readOne, writeOne } from '../support/promised-values.js';
import { Chance } from './chance.js';
import { idOf, type SimNode, World } from './world.js';

const VALUE = Buffer.alloc(100);
const ZIPF_EXPONENT = 0.9;

export interface CacheAside {
  size: number;
  /** For each node. */
  maxBytes: number;
  keyCount: number;
  perSecond: number;
  /** The first half warms the cache and is not counted. */
  seconds: number;
  /** 0 for none. */
  ttlMs: number;
}

export interface CacheAsideResult {
  hitPercent: number;
  /** On the first node. */
  evictions: number;
  /** Requests between nodes for each read of a client. */
  messagesPerRead: number;
}

/** Gives ranks from 0, the most popular. It inverts the continuous form of Zipf's law. */
export function zipf(keyCount: number): () => number {
  const chance = new Chance(7);
  const power = 1 - ZIPF_EXPONENT;
  return () => Math.floor((1 + chance.next() * ((keyCount + 1) ** power - 1)) ** (1 / power)) - 1;
}

export const messagesSent = (world: World): number => [...world.wires.sent.values()].reduce((a, b) => a + b, 0);

/** The same keys at the same times, whatever the size of the cluster. */
export async function runCacheAside(options: CacheAside): Promise<CacheAsideResult> {
  const { size, maxBytes, keyCount, perSecond, seconds, ttlMs } = options;
  const world = await World.formed({ size, maxBytes, replication: Math.min(size, 3) });
  const nextKey = zipf(keyCount);

  async function isHit({ core }: SimNode, id: string): Promise<boolean> {
    if (await readOne(core, id, 'quorum')) return true;
    await writeOne(core, id, VALUE, ttlMs, 'quorum');
    return false;
  }

  async function hitPercentOf(reads: number): Promise<number> {
    const outcomes: Promise<boolean>[] = [];
    for (let at = 0; at < reads; at++) {
      outcomes.push(isHit(world.nodes[at % size], idOf(`key-${nextKey()}`)));
      await world.run(1000 / perSecond);
    }
    return (100 * (await world.finish(Promise.all(outcomes))).filter(Boolean).length) / reads;
  }

  const reads = (perSecond * seconds) / 2;
  const evicted = (): number => world.nodes[0].core.store.stats().removals.evicted;
  await hitPercentOf(reads);
  const [evictedBefore, sentBefore] = [evicted(), messagesSent(world)];
  const hitPercent = await hitPercentOf(reads);
  return {
    hitPercent,
    evictions: evicted() - evictedBefore,
    messagesPerRead: (messagesSent(world) - sentBefore) / reads,
  };
}
