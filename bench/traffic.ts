// Clients for the scenarios that need every request's fate, which a rate cannot give.
import type { TestNode } from '../test/support/cluster.js';

const REQUEST_TIMEOUT_MS = 10_000;

/** The mixed load. The exponent is that of `zipf` in test/sim/cache-aside.ts. */
export const READS_PER_WRITE = 9;
export const ZIPF_EXPONENT = 0.9;

export const keyAt = (index: number): string => `key-${String(index).padStart(16, '0')}`;
/** 100 bytes that belong to this key alone. */
export const valueAt = (index: number): string => keyAt(index).repeat(5);

export const VALUE_BYTES = valueAt(0).length;

export const sampleBelow = (limit: number, count = 200): number[] =>
  Array.from({ length: count }, () => Math.floor(Math.random() * limit));

/** Calls `use` with the numbers from `first` to below `count`, some thousands at a time. */
export async function inBatches(count: number, use: (indexes: number[]) => Promise<void>, first = 0): Promise<void> {
  for (let start = first; start < count; start += 5000) {
    await use(Array.from({ length: Math.min(5000, count - start) }, (_, offset) => start + offset));
  }
}

export async function putAll(node: TestNode, items: { key: string; value: string; ttl_ms?: number }[]): Promise<void> {
  const { status, body, text } = await node.request('/v1/cache/batch/put?consistency=all', { json: { items } });
  if (status !== 200 || body.includes('"stored":false')) {
    throw new Error(`not stored: ${status} ${/"error":"[^"]*"/.exec(text)?.[0]}`);
  }
}

export function fill(node: TestNode, keyCount: number, first = 0): Promise<void> {
  const itemAt = (index: number): { key: string; value: string } => ({ key: keyAt(index), value: valueAt(index) });
  return inBatches(keyCount, (indexes) => putAll(node, indexes.map(itemAt)), first);
}

/** An owner's first read of a key asks a quorum, and a short run would measure little else. */
export async function fillAndRead(nodes: readonly TestNode[], keyCount: number): Promise<void> {
  await fill(nodes[0], keyCount);
  await inBatches(keyCount, async (indexes) => {
    const json = { keys: indexes.map(keyAt) };
    await Promise.all(nodes.map((node) => node.request('/v1/cache/batch/get', { json })));
  });
}

export interface TrafficOptions {
  /** One client for each, which sends a request as soon as its last one is answered. */
  through: readonly TestNode[];
  /** As given to `fill`. */
  keyCount: number;
  writeShare: number;
  /** Draws the keys. They are drawn evenly unless it is given. */
  nextIndex?(): number;
}

export interface Tally {
  requests: number;
  /** No answer, a wrong value, or any status but 200 and a read's 404. */
  errors: number;
  misses: number;
  p99Ms: number;
  slowestMs: number;
}

/** Runs clients for as long as `event` takes. The requests in flight at its end count too. */
export async function trafficDuring(options: TrafficOptions, event: () => Promise<unknown>): Promise<Tally> {
  const timesMs: number[] = [];
  let [errors, misses, isOver] = [0, 0, false];

  async function client(node: TestNode): Promise<void> {
    do {
      const index = options.nextIndex?.() ?? Math.floor(Math.random() * options.keyCount);
      const write = Math.random() < options.writeShare ? { method: 'PUT', body: valueAt(index) } : undefined;
      const sentAtMs = performance.now();
      const answer = await node
        .request(`/v1/cache/${keyAt(index)}`, { ...write, timeoutMs: REQUEST_TIMEOUT_MS })
        .catch(() => undefined);
      timesMs.push(performance.now() - sentAtMs);
      if (!write && answer?.status === 404) misses++;
      else if (answer?.status !== 200 || (!write && answer.text !== valueAt(index))) errors++;
    } while (!isOver);
  }

  const clients = options.through.map(client);
  try {
    await event();
  } finally {
    isOver = true;
    await Promise.all(clients);
  }
  const sortedMs = Float64Array.from(timesMs).sort();
  const p99Ms = sortedMs[Math.floor(sortedMs.length * 0.99)];
  return { requests: sortedMs.length, errors, misses, p99Ms, slowestMs: sortedMs[sortedMs.length - 1] };
}

export function describe({ requests, errors, misses, p99Ms, slowestMs }: Tally): string {
  const times = `slowest ${slowestMs.toFixed(0).padStart(4)} ms   p99 ${p99Ms.toFixed(1).padStart(5)} ms`;
  return `${times}   ${errors} errors and ${misses} misses in ${requests.toLocaleString('en-US')}`;
}

export function assertFlawless(tallies: readonly Tally[]): void {
  const flawed = tallies.find(({ errors, misses }) => errors + misses > 0);
  if (flawed) throw new Error(`some requests failed or missed: ${describe(flawed)}`);
}
