// Three nodes that are already evicting, with the first as the target of all load:
//
//   await withFullCluster({}, async (full) => {
//     const { health, tallies, lost } = await runBurst(full, [scaled(LOADS['batch-put'], 0.3)]);
//   });
import { createAuthority } from '../certificates.js';
import { type Cluster, type Env, type TestNode, withCluster } from '../cluster.js';
import { type Call, Calls, type Probe } from './calls.js';
import type { Target } from './connections.js';
import { sendAtOnce } from './drive.js';
import { keysOf, type Load } from './loads.js';
import type { Tally } from './tally.js';
import { type Health, watched } from './watch.js';

export const BURST_TOKEN = 'burst-token-for-loopback-only';
export const SETTING_BYTES = 256 * 2 ** 20;
const FILL = { keys: 500, bytes: 1000, batchesPerLook: 20 };
const PROBES_MAX = 500;

export interface FullCluster {
  cluster: Cluster;
  target: Target;
  /** Another node, without TLS, for the writes before a load and the reads after it. */
  witness: TestNode;
  calls: Calls;
}

export interface FullClusterOptions {
  /** On the target's client listener. */
  tls?: boolean;
  env?: Env;
  checkout?: string;
}

/** Sends one call at a time, and throws unless all are served. */
export async function sendCalmly(node: TestNode, calls: readonly Call[]): Promise<void> {
  for (const { method, path, headers, body, items, servedIn } of calls) {
    const answer = await node.request(path, { method, headers, body });
    if (answer.status === 200 && servedIn(answer.body) === items) continue;
    throw new Error(`${method} ${path} failed before the load: ${answer.status} ${answer.text.slice(0, 300)}`);
  }
}

async function evicts(node: TestNode): Promise<boolean> {
  return /^shoal_removals_total\{.*cause="evicted".*\} [1-9]/m.test((await node.management('/metrics')).text);
}

async function fillUp({ cluster, witness, calls }: FullCluster): Promise<void> {
  const bytesPerLook = FILL.batchesPerLook * FILL.keys * FILL.bytes;
  for (let look = 0; look * bytesPerLook < SETTING_BYTES; look++) {
    const prefixes = keysOf(`fill-${look}`, FILL.batchesPerLook);
    const batches = prefixes.map((prefix) => calls.batchPut(keysOf(prefix, FILL.keys), FILL.bytes));
    await sendCalmly(witness, batches);
    if ((await Promise.all(cluster.nodes.map(evicts))).every(Boolean)) return;
  }
  throw new Error('a node took in as much as its whole setting, and reports no eviction');
}

export async function withFullCluster<T>(
  options: FullClusterOptions,
  use: (full: FullCluster) => Promise<T>,
): Promise<T> {
  const authority = options.tls ? await createAuthority() : undefined;
  try {
    const certificate = await authority?.issue();
    const tlsEnv = { SHOAL_API_TLS_CERT: certificate?.certPath, SHOAL_API_TLS_KEY: certificate?.keyPath };
    const env = { SHOAL_AUTH_TOKEN: BURST_TOKEN, SHOAL_MAX_MEMORY: String(SETTING_BYTES), ...options.env };
    const nodeEnv = (index: number): Env => (index === 0 ? tlsEnv : {});
    return await withCluster({ size: 3, resp: true, env, nodeEnv, checkout: options.checkout }, async (cluster) => {
      const [first, witness] = cluster.nodes;
      const target = {
        port: first.ports.api,
        resp: { port: first.ports.resp, token: BURST_TOKEN },
        ca: authority?.cert,
      };
      const full = { cluster, target, witness, calls: new Calls(BURST_TOKEN) };
      await fillUp(full);
      return use(full);
    });
  } finally {
    authority?.remove();
  }
}

export interface ReadBack {
  /** How many served writes were read back, and the keys of those that did not show. */
  probed: number;
  lost: string[];
}

/** Reads an even sample of `probes`. */
export async function readBack(node: TestNode, probes: readonly Probe[], token = BURST_TOKEN): Promise<ReadBack> {
  const stride = Math.ceil(probes.length / PROBES_MAX);
  const sample = probes.filter((_, index) => index % stride === 0);
  const lost: string[] = [];
  for (const { key, holds } of sample) {
    const { status, body } = await node.request(`/v1/cache/${key}`, { headers: { authorization: `Bearer ${token}` } });
    if (![200, 404].includes(status) || !holds(status === 200 ? body : undefined)) lost.push(`${key} (${status})`);
  }
  return { probed: sample.length, lost };
}

export interface BurstResult extends ReadBack {
  health: Health;
  /** One for each load. */
  tallies: Tally[];
  seconds: number;
}

/** Sends all of `loads` to the target in the same moment. */
export async function runBurst(full: FullCluster, loads: readonly Load[]): Promise<BurstResult> {
  const { cluster, target, witness, calls } = full;
  const plans = loads.map((load) => load.plan(calls, load.connections));
  for (const { before = [] } of plans) await sendCalmly(witness, before);
  const groups = plans.map(({ clients }) => clients);
  const [sent, health] = await watched(cluster.nodes, () => sendAtOnce(target, groups));
  await cluster.waitReady();
  const probes = sent.flatMap((each) => each.probes);
  const seconds = Math.max(...sent.map((each) => each.seconds));
  return { health, tallies: sent.map(({ tally }) => tally), seconds, ...(await readBack(witness, probes)) };
}
