// The loads of test/support/burst, one at a time, on top of the paced load.
import { basename } from 'node:path/posix';
import { type Call, Calls } from '../support/burst/calls.js';
import { sendAtOnce } from '../support/burst/drive.js';
import { type ReadBack, readBack, sendCalmly } from '../support/burst/full-cluster.js';
import { LOADS, type Load, scaled } from '../support/burst/loads.js';
import { RESP_LOADS } from '../support/burst/resp-loads.js';
import type { Tally } from '../support/burst/tally.js';
import type { TestNode } from '../support/cluster.js';
import { TOKEN } from './callers.js';
import type { Findings } from './totals.js';

/** Of a load's connections. Those that move gigabytes get less, as does one that could evict what it is about to read. */
const SHARE = { usual: 0.15, bulky: 0.05 };
const BULKY = /^(slow|batch-get|mget|append|msgpack)/;

export interface Burst {
  protocol: 'HTTP' | 'Redis';
  name: string;
  load: Load;
}

function burstsOf(protocol: Burst['protocol'], loads: Record<string, Load>): Burst[] {
  return Object.entries(loads)
    .filter(([, { http2 }]) => !http2)
    .map(([name, load]) => ({ protocol, name, load: scaled(load, BULKY.test(name) ? SHARE.bulky : SHARE.usual) }));
}

export const BURSTS = [burstsOf('HTTP', LOADS), burstsOf('Redis', RESP_LOADS)];

/** Every item must be served. The cluster is full, so a write may be evicted, but never show another value. */
export function checkBurst({ protocol, name }: Burst, tally: Tally, { lost }: ReadBack, findings: Findings): void {
  const { items, served, refused, failures } = tally;
  const wrong = lost.filter((key) => !key.endsWith('(404)'));
  if (served < items || items === 0) {
    const causes = JSON.stringify({ refused, ...Object.fromEntries(failures) });
    findings.fail(`a burst was not served: ${protocol} ${name}, ${served} of ${items} items, ${causes}`);
  }
  if (wrong.length > 0) findings.fail(`a burst's write does not show: ${protocol} ${name}, ${wrong.slice(0, 3)}`);
  findings.totals.add(`${protocol} bursts`);
  findings.totals.add('burst items', served);
}

/** Gives the seconds from the first call to the last reply. */
export async function runBurst(burst: Burst, node: TestNode, witness: TestNode, findings: Findings): Promise<number> {
  const calls = new Calls(TOKEN);
  const { before = [], clients } = burst.load.plan(calls, burst.load.connections);
  // On a full node, a large value that nobody has read may last only until the next is written.
  const withRead = (call: Call): Call[] =>
    call.method === 'PUT' ? [call, calls.get(basename(call.path), call.body as Buffer)] : [call];
  await sendCalmly(witness, before.flatMap(withRead));
  const target = { port: node.ports.api, resp: { port: node.ports.resp, token: TOKEN } };
  const [{ tally, probes, seconds }] = await sendAtOnce(target, [clients]);
  checkBurst(burst, tally, await readBack(witness, probes, TOKEN), findings);
  return seconds;
}
