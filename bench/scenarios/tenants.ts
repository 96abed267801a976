import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Calls, valueOfKey } from '../../test/support/burst/calls.js';
import { type Sent, sendByClock, sendOnReply } from '../../test/support/burst/drive.js';
import { BURST_TOKEN, type FullCluster, readBack, sendCalmly } from '../../test/support/burst/full-cluster.js';
import { keysOf } from '../../test/support/burst/loads.js';
import { watched } from '../../test/support/burst/watch.js';
import { type BurstRow, describeTally } from '../burst-results.js';
import { withFullNodes } from '../nodes.js';
import type { Bench, Scenario } from '../scenario.js';
import { scratchFolder } from '../system.js';
import { VALUE_BYTES } from '../traffic.js';

const CALM_TOKEN = 'calm-token-for-loopback-only';
const CALM = { connections: 20, perSecond: 200, keyCount: 200 };
const FLOOD = { connections: 1000, keysPerBatch: 500, valueBytes: 50, leadSeconds: 1 };
/** A request that takes longer is one that a node logs as slow. */
const CALM_P99_MS_MAX = 1000;

/** The quota keeps the flood from evicting the calm tenant's keys, which would count as misses. */
const AUTH_FILE = `tokens:
  - { id: flood, token: ${BURST_TOKEN}, scopes: [read, write], tenant: flood }
  - { id: calm, token: ${CALM_TOKEN}, scopes: [read, write], tenant: calm }
tenants:
  - { name: calm, max_memory: 16MiB }
`;

/** Stores the calm tenant's keys, and gives its load: four reads to one write. */
async function prepareCalm(bench: Bench, { target, witness }: FullCluster): Promise<() => Promise<Sent>> {
  const own = new Calls(CALM_TOKEN);
  const keys = keysOf('calm', CALM.keyCount);
  await sendCalmly(witness, [own.batchPut(keys, VALUE_BYTES)]);
  const calls = keys.map((key, at) =>
    at % 5 === 0 ? own.put(`new-${key}`, VALUE_BYTES) : own.get(key, valueOfKey(key, VALUE_BYTES)),
  );
  const seconds = bench.seconds * bench.runs;
  return () => sendByClock(target, { calls, seconds, connections: CALM.connections }, CALM.perSecond);
}

function prepareFlood(bench: Bench, full: FullCluster): () => Promise<Sent> {
  const { connections, keysPerBatch, valueBytes, leadSeconds } = FLOOD;
  const calls = keysOf('flood', connections).map((key) => full.calls.batchPut(keysOf(key, keysPerBatch), valueBytes));
  const seconds = leadSeconds + bench.seconds * bench.runs;
  return () => sendOnReply(full.target, { calls, seconds, connections }, connections);
}

async function measure(bench: Bench, full: FullCluster, isFlooded: boolean): Promise<BurstRow> {
  const calm = await prepareCalm(bench, full);
  const flood = isFlooded ? prepareFlood(bench, full) : undefined;
  const [[{ tally, probes }, flooded], health] = await watched(full.cluster.nodes, () =>
    Promise.all([sleep(FLOOD.leadSeconds * 1000).then(calm), flood?.()]),
  );
  await full.cluster.waitReady();
  return {
    label: isFlooded ? "A calm tenant, beside another's flood of batch puts" : 'A calm tenant, alone',
    health,
    tally,
    p99MsMax: CALM_P99_MS_MAX,
    details: flooded ? [`the flood: ${describeTally(flooded.tally)}`] : [],
    ...(await readBack(full.witness, probes, CALM_TOKEN)),
  };
}

export const tenants: Scenario = {
  name: 'tenants',
  about:
    'A tenant sends 200 requests a second by the clock to one of three full nodes, alone and while another keeps 1,000 batch puts of 500 keys in flight.',
  rows: ['tenant-alone', 'tenant-flood'],
  run(bench) {
    const path = join(scratchFolder(), 'tenants.yaml');
    writeFileSync(path, AUTH_FILE);
    return withFullNodes(bench, { env: { SHOAL_AUTH_CONFIG: path } }, async (full) => {
      await bench.burstRow('tenant-alone', () => measure(bench, full, false));
      await bench.burstRow('tenant-flood', () => measure(bench, full, true));
    });
  },
};
