import { mkdtempSync, readFileSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { TestNode } from '../../test/support/cluster.js';
import { reads, withNodes } from '../nodes.js';
import { number } from '../results.js';
import type { Bench, Scenario } from '../scenario.js';
import { cpuMicroseconds } from '../system.js';
import { fill } from '../traffic.js';

const MEMORY_MIB = 512;
const SECONDS_MAX = 5;

interface Cost {
  peakMib: number;
  cpuSeconds: number;
}

/** The work may end with the process, so its figures are read all along. */
async function costOf(node: TestNode, work: Promise<unknown>): Promise<Cost> {
  const ended = work.then(() => true);
  const fromUs = cpuMicroseconds([node.pid]);
  const cost = { peakMib: 0, cpuSeconds: 0 };
  while (!(await Promise.race([ended, sleep(20)])) && node.running) {
    const peakKib = Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${node.pid}/status`, 'utf8'))?.[1] ?? 0);
    cost.peakMib = Math.max(cost.peakMib, peakKib / 1024);
    cost.cpuSeconds = (cpuMicroseconds([node.pid]) - fromUs) / 1e6;
  }
  await ended;
  return cost;
}

function report(bench: Bench, node: TestNode, verb: string, { peakMib, cpuSeconds }: Cost): void {
  const line = node.logs().findLast(({ msg }) => msg === `${verb} the snapshot`);
  if (line?.entries !== bench.entries) throw new Error(`not all were ${verb}:\n${node.output.slice(-2000)}`);
  const time = `${(Number(line.ms) / 1000).toFixed(1)} s (aim: under ${SECONDS_MAX})   CPU ${cpuSeconds.toFixed(1)} s`;
  bench.report(`${number(bench.entries)} entries ${verb}`, `${time}   peak ${number(peakMib)} of ${MEMORY_MIB} MiB`);
  if (peakMib > 1.25 * MEMORY_MIB) throw new Error('the node went beyond its memory budget');
}

export const restart: Scenario = {
  name: 'restart',
  about: 'The time and the peak memory of a lone node that saves a million entries and loads them again.',
  onlyByName: true,
  async run(bench) {
    const folder = mkdtempSync(join(tmpdir(), 'shoal-snapshot-'));
    const measure = async ([node]: TestNode[]): Promise<void> => {
      await fill(node, bench.entries);
      report(bench, node, 'saved', await costOf(node, node.terminate()));
      bench.report('the file', `${number(statSync(join(folder, 'snapshot')).size / 2 ** 20)} MiB`);
      const startedAtMs = performance.now();
      node.start();
      report(bench, node, 'loaded', await costOf(node, node.waitReady()));
      bench.report('from start to ready', `${((performance.now() - startedAtMs) / 1000).toFixed(1)} s`);
      await reads([node], bench.entries).verify();
    };
    await withNodes(bench, 1, measure, { SHOAL_MAX_MEMORY: `${MEMORY_MIB}MiB`, SHOAL_SNAPSHOT_PATH: folder }).finally(
      () => rmSync(folder, { recursive: true }),
    );
  },
};
