import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ClusterStats } from '../../src/management/stats/types.js';
import type { TestNode } from '../../test/support/cluster.js';
import { figureOf, measureRun, type Run, WARM_UP_SECONDS } from '../contest.js';
import { runLoad, runLoadDuring } from '../load.js';
import { pidsOf, reads, withNodes } from '../nodes.js';
import { median, type Row } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { fill, inBatches, keyAt, putAll, valueAt } from '../traffic.js';

const PATIENT = { timeoutMs: 300_000 };
const EXPIRY_LEAD_MS = 500;
const SWEEP_POLL_MS = 250;
const SWEEP_POLLS_MAX = 240;

interface Disturbance {
  label: string;
  /** The nodes that are read through. */
  through: TestNode[];
  /** Before each run, and not measured. */
  prepare?(): Promise<unknown>;
  event(): Promise<unknown>;
  /** Throws unless the event did its work. */
  verify?(): Promise<void>;
}

/** Back to back for the length of a run, so that no quiet time thins out the slow reads. */
async function repeat(bench: Bench, action: () => Promise<void>): Promise<void> {
  const endMs = performance.now() + bench.seconds * 1000;
  do await action();
  while (performance.now() < endMs);
}

function upload(bench: Bench, nodes: TestNode[]): Disturbance {
  const [path, body] = ['/v8/artifacts/large', randomBytes(100_000_000)];
  return {
    label: 'a 100 MB upload',
    through: nodes,
    event: () =>
      repeat(bench, async () => {
        const { status, text } = await nodes[0].request(path, { ...PATIENT, method: 'PUT', body });
        assert(status < 300, `the upload failed: ${status} ${text}`);
      }),
    verify: async () => assert((await nodes[1].request(path, PATIENT)).body.equals(body), 'the upload was changed'),
  };
}

function listing(bench: Bench, nodes: TestNode[]): Disturbance {
  return {
    label: 'a key listing',
    through: nodes,
    event: () =>
      repeat(bench, async () => {
        // Few keys match, so every node has to look at all of its own.
        const { json, text } = await nodes[0].request('/v1/cache/keys?q=key-*000', PATIENT);
        assert.equal(json.total_matched, bench.entries / 1000, text.slice(-300));
      }),
  };
}

/** `fillMsPerEntry` tells how far ahead the common moment of expiry has to be. */
function expiry(bench: Bench, nodes: TestNode[], fillMsPerEntry: number): Disturbance {
  const count = bench.entries / 5;
  const briefKeyAt = (index: number): string => `brief-${keyAt(index)}`;
  const statusOf = async (index: number): Promise<number> =>
    (await nodes[0].request(`/v1/cache/${briefKeyAt(index)}`)).status;
  return {
    label: 'a mass expiry',
    through: nodes,
    async prepare() {
      const expiresAtMs = performance.now() + 2 * count * fillMsPerEntry + 4 * EXPIRY_LEAD_MS;
      const leftMs = (): number => Math.round(expiresAtMs - performance.now());
      await inBatches(count, (indexes) => {
        const ttlMs = leftMs();
        assert(ttlMs > EXPIRY_LEAD_MS, 'the machine became too slow to store the entries before their expiry');
        return putAll(
          nodes[0],
          indexes.map((index) => ({ key: briefKeyAt(index), value: valueAt(index), ttl_ms: ttlMs })),
        );
      });
      assert.equal(await statusOf(0), 200);
      await sleep(Math.max(0, leftMs() - EXPIRY_LEAD_MS));
    },
    event: () => sleep(EXPIRY_LEAD_MS + bench.seconds * 1000),
    verify: async () => assert.deepEqual([await statusOf(0), await statusOf(count - 1)], [404, 404]),
  };
}

/** A node sweeps every ten seconds, so a run lasts until the last has freed the purged entries. */
function purge(bench: Bench, nodes: TestNode[]): Disturbance {
  const doomedKeyAt = (index: number): string => `doomed-${keyAt(index)}`;
  const isSwept = async (): Promise<boolean> => {
    const stats: ClusterStats = (await nodes[0].management('/cluster/stats')).json;
    return stats.nodes.filter(({ entries }) => entries.values === bench.entries).length === nodes.length;
  };
  return {
    label: 'a purge',
    through: nodes,
    prepare: () =>
      inBatches(bench.entries / 5, (indexes) =>
        putAll(
          nodes[0],
          indexes.map((index) => ({ key: doomedKeyAt(index), value: valueAt(index) })),
        ),
      ),
    async event() {
      const { status, text } = await nodes[0].request('/v1/purge', { json: { prefix: 'doomed-' } });
      assert.equal(status, 200, text);
      for (let polls = 0; !(await isSwept()); polls++) {
        assert(polls < SWEEP_POLLS_MAX, 'the purged entries were not freed');
        await sleep(SWEEP_POLL_MS);
      }
    },
    verify: async () => assert.equal((await nodes[1].request(`/v1/cache/${doomedKeyAt(0)}`)).status, 404),
  };
}

function catchUp(bench: Bench, [restarted, ...others]: TestNode[]): Disturbance {
  return {
    label: "a node's refill",
    through: others,
    async prepare() {
      await restarted.kill();
      restarted.start();
      await restarted.waitListening();
    },
    event: () => restarted.waitReady(PATIENT.timeoutMs),
    verify: reads([restarted], bench.entries).verify,
  };
}

async function measure(bench: Bench, name: string, disturbance: Disturbance): Promise<Row> {
  const { label, through, prepare, event, verify } = disturbance;
  const side = reads(through, bench.entries);
  const [quiet, busy]: Run[][] = [[], []];
  await runLoad(side.load, WARM_UP_SECONDS);
  for (let round = 0; round < bench.runs; round++) {
    quiet.push(await measureRun(side, () => runLoad(side.load, bench.seconds)));
    await prepare?.();
    busy.push(await measureRun(side, () => runLoadDuring(side.load, event)));
  }
  await verify?.();
  await side.verify();
  const row = {
    label: `p99 of reads during ${label}`,
    unit: 'ms',
    subject: figureOf('shoal', pidsOf(through), busy, (run) => run.p99Ms),
    yardstick: figureOf('shoal when quiet', pidsOf(through), quiet, (run) => run.p99Ms),
    ratio: median(busy.map((run, round) => run.p99Ms / quiet[round].p99Ms)),
    target: { bound: 3, atMost: true },
  };
  await bench.profile(name, through, async () => {
    await prepare?.();
    await runLoadDuring(side.load, event);
  });
  return row;
}

const DISTURBANCES = { upload, listing, expiry, purge, 'catch-up': catchUp };

export const stalls: Scenario = {
  name: 'stalls',
  about:
    'Reads of a million keys on three nodes, during uploads, listings, the expiry or purge of 200,000 more entries, and the refill of a restarted node.',
  rows: Object.keys(DISTURBANCES),
  run: (bench) =>
    withNodes(bench, 3, async (nodes) => {
      const startMs = performance.now();
      await fill(nodes[0], bench.entries);
      const fillMsPerEntry = (performance.now() - startMs) / bench.entries;
      for (const [name, create] of Object.entries(DISTURBANCES)) {
        await bench.row(name, () => measure(bench, name, create(bench, nodes, fillMsPerEntry)));
      }
    }),
};
