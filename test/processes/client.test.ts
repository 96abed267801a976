// The client, while nodes hang, die and leave.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type ClientOptions, ShoalClient } from '../../src/client/index.js';
import { type Cluster, eventually, startCluster } from '../support/cluster.js';

const TOKEN = 'client-secret';

let cluster: Cluster;
const connect = (options: ClientOptions = {}) =>
  new ShoalClient({ urls: cluster.nodes.map((node) => node.apiUrl), token: TOKEN, timeout: 60_000, ...options });
const range = (count: number) => Array.from({ length: count }, (_, index) => index);

beforeAll(async () => {
  // The addon is an optional dependency.
  const nodeEnv = (index: number) => ({ MSGPACKR_NATIVE_ACCELERATION_DISABLED: String(index === 2) });
  cluster = await startCluster({ env: { SHOAL_AUTH_TOKEN: TOKEN }, nodeEnv });
});
afterAll(() => cluster?.stop());

describe('failures', () => {
  test('a hung node is passed over, and does not apply the abandoned write when it wakes', async () => {
    const [hung, other] = cluster.nodes;
    const clients = range(4).map(() => connect({ urls: [hung.apiUrl, other.apiUrl], attemptTimeout: 700 }));
    const setAll = (value: string) => Promise.all(clients.map((client, at) => client.set(`hung:${at}`, value)));
    for (const value of ['a', 'b']) await setAll(value);
    hung.pause();
    try {
      for (const value of ['c', 'd', 'newest']) await setAll(value);
    } finally {
      hung.resume();
    }
    await cluster.waitReady();
    const woken = connect({ urls: hung.apiUrl });
    await woken.set('hung:awake', 1);
    expect(await Promise.all(range(4).map((at) => woken.get(`hung:${at}`)))).toEqual(Array(4).fill('newest'));
  });

  test('no call is lost while nodes are killed and drained in turn', async () => {
    const client = connect();
    const counts: number[] = [];
    const faults: unknown[] = [];
    let [running, rounds, unknown] = [true, 0, 0];
    const work = async (worker: number) => {
      for (let value = 0; running; value++, rounds++) {
        await client.set(`work:${worker}`, value);
        expect(await client.get(`work:${worker}`)).toBe(value);
        expect(await client.getOrLoad(`work:${worker}`, () => 'missed')).toBe(value);
        if (worker > 0) continue;
        try {
          counts.push(await client.incr('work:count'));
        } catch (error) {
          if (error.outcome !== 'unknown') throw error;
          unknown++;
        }
      }
    };
    const workers = range(4).map((worker) => work(worker).catch((error) => faults.push(error)));
    const progress = (from = rounds) => eventually(() => faults.length > 0 || rounds > from + 50);
    try {
      for (const [at, node] of cluster.nodes.entries()) {
        await progress();
        await (at === 1 ? node.terminate() : node.kill());
        await progress();
        if (at === cluster.nodes.length - 1) break;
        await node.restart();
        await cluster.waitReady();
      }
    } finally {
      running = false;
      await Promise.all(workers);
    }
    expect(faults).toEqual([]);
    expect(new Set(counts).size).toBe(counts.length);
    const total = await client.get<number>('work:count');
    expect(total).toBeGreaterThanOrEqual(counts.length);
    expect(total).toBeLessThanOrEqual(counts.length + unknown);
  });
});
