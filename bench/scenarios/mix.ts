import type { TestNode } from '../../test/support/cluster.js';
import { builtRelease, FIRST_RELEASE } from '../../test/support/release.js';
import { contest, type Side } from '../contest.js';
import { watchLocalShare } from '../local-share.js';
import { READ, withNodes, writes } from '../nodes.js';
import type { Bench, Scenario } from '../scenario.js';
import { fillAndRead, READS_PER_WRITE, VALUE_BYTES, ZIPF_EXPONENT } from '../traffic.js';

const ROW = 'zipf';

async function mixOn(nodes: readonly TestNode[], keyCount: number): Promise<Side> {
  await fillAndRead(nodes, keyCount);
  const side = writes(nodes, keyCount);
  const requests = [...Array<string>(READS_PER_WRITE).fill(READ), ...side.load.requests];
  const answerBytes = (VALUE_BYTES * READS_PER_WRITE) / requests.length;
  return { ...side, answerBytes, load: { ...side.load, requests, zipfExponent: ZIPF_EXPONENT } };
}

function measure(bench: Bench, nodes: TestNode[], released: TestNode[]): Promise<void> {
  const keyCount = bench.entries / 10;
  const sides = async (): Promise<[Side, Side]> => [
    { ...(await mixOn(nodes, keyCount)), watch: () => watchLocalShare(nodes) },
    { ...(await mixOn(released, keyCount)), name: "shoal's first release" },
  ];
  const label = 'Nine reads to one write, three nodes';
  return contest(bench, { name: ROW, label, unit: 'a second', ratioMin: 1.4, nodes, sides });
}

export const mix: Scenario = {
  name: 'mix',
  about:
    'Nine reads to one write over 100,000 keys (Zipf, 0.9), so that what local reads cost a write is in the figure. It builds the first release from the history, so it needs a full clone.',
  rows: [ROW],
  async run(bench) {
    const checkout = await builtRelease(FIRST_RELEASE);
    await withNodes(bench, 3, (nodes) =>
      withNodes({ ...bench, checkout, profileFolder: undefined }, 3, (released) => measure(bench, nodes, released)),
    );
  },
};
