import { freeTlsConnectionsOf } from '../../src/settings/memory-shares.js';
import { runBurst, SETTING_BYTES } from '../../test/support/burst/full-cluster.js';
import { LOADS, type Load, scaled } from '../../test/support/burst/loads.js';
import { RESP_LOADS } from '../../test/support/burst/resp-loads.js';
import { type BurstRow, describeTally } from '../burst-results.js';
import { withFullNodes } from '../nodes.js';
import { number } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';

/** More would store more than a node holds, and eviction would pass for loss. */
const MIXED_SHARE = 0.2;
/** What the bound covers. For more, a node is told their number, as the manual advises. */
const TLS_CONNECTIONS_BY_DEFAULT = freeTlsConnectionsOf(SETTING_BYTES);
/** For the calls that check the node afterwards. */
const SPARE_CONNECTIONS = 32;

type Burst = [name: string, label: string, loads: Load[]];

const labelOf = ({ connections, label }: Load): string => `${number(connections)} connections, each ${label}`;
const alone = ([name, load]: [string, Load]): Burst => [`burst-${name}`, labelOf(load), [load]];
const mix = Object.values<Load>(LOADS).map((load) => scaled(load, MIXED_SHARE));

const BURSTS: Burst[] = [
  ...Object.entries(LOADS).map(alone),
  ['burst-mixed', 'A fifth of each load but HTTP/2, together', mix.filter(({ http2 }) => !http2)],
  ['burst-mixed-tls', 'A fifth of every load, together over TLS, with `SHOAL_MAX_TLS_CONNECTIONS` set', mix],
  ...Object.entries<Load>(RESP_LOADS).map(([name, load]) => alone([`redis-${name}`, load])),
  [
    'burst-redis-mixed',
    'A fifth of each Redis load, together',
    Object.values<Load>(RESP_LOADS).map((load) => scaled(load, MIXED_SHARE)),
  ],
];

function measure(bench: Bench, [name, label, loads]: Burst): Promise<BurstRow> {
  const tls = loads.some(({ http2 }) => http2);
  const connections = loads.reduce((sum, load) => sum + load.connections, 0);
  const isAboveDefault = tls && connections > TLS_CONNECTIONS_BY_DEFAULT;
  const env = isAboveDefault ? { SHOAL_MAX_TLS_CONNECTIONS: String(connections + SPARE_CONNECTIONS) } : {};
  return withFullNodes(bench, { tls, env }, async (full) => {
    const { tallies, seconds, ...rest } = await runBurst(full, loads);
    await bench.profile(name, full.cluster.nodes, () => runBurst(full, loads));
    const [tally] = tallies.toSorted((a, b) => a.servedShare - b.servedShare);
    const parts = loads.length > 1 ? loads.map((load, at) => `${labelOf(load)}: ${describeTally(tallies[at])}`) : [];
    return { ...rest, label, tally, details: [...parts, `over after ${number(seconds)} s`] };
  });
}

export const burst: Scenario = {
  name: 'burst',
  about:
    'All connections open, and then send at once to one of three full nodes. Each row gets new nodes and runs once. Its peak depends on when garbage is collected, so repeat a row that is near the bound.',
  rows: BURSTS.map(([name]) => name),
  async run(bench) {
    for (const each of BURSTS) await bench.burstRow(each[0], () => measure(bench, each));
  },
};
