import type { ShoalClient } from '../../src/client/index.js';
import { eventually } from './cluster.js';

export const NEAR = { maxBytes: 4 << 20 };

export async function isNearHit(client: ShoalClient, key: string): Promise<boolean> {
  const before = client.stats().nearHits;
  await client.has(key);
  return client.stats().nearHits > before;
}

/** Reads until the near cache answers. */
export async function hold(client: ShoalClient, key: string): Promise<void> {
  await eventually(async () => (await isNearHit(client, key)) || isNearHit(client, key), 20_000);
}

/**
 * Each of `callers` counts a key up through `writer`, and reads it through `reader` as soon as a write is acknowledged,
 * and then some more times. `endangered` is the trials in which the reader was serving the old value from memory.
 */
export async function readAfterWrites(reader: ShoalClient, writer: ShoalClient, isDone: (trials: number) => boolean) {
  const tally = { trials: 0, endangered: 0, stale: 0, reads: 0, nearHits: -reader.stats().nearHits };
  const prefix = `trial:${Math.random()}`;
  const caller = async (key: string): Promise<void> => {
    for (let value = 1; !isDone(tally.trials); value++) {
      await writer.set(key, value);
      let isHeld = false;
      for (let reads = 0, hits = 0; hits < 10 && reads < 20; reads++) {
        const before = reader.stats().nearHits;
        const reading = reader.get<number>(key);
        isHeld = reader.stats().nearHits > before;
        hits += Number(isHeld);
        tally.reads++;
        if (((await reading) ?? value) < value) tally.stale++;
      }
      tally.trials++;
      tally.endangered += Number(isHeld);
    }
  };
  await Promise.all(Array.from({ length: 16 }, (_, at) => caller(`${prefix}:${at}`)));
  tally.nearHits += reader.stats().nearHits;
  return tally;
}
