import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { type Answer, type TestNode, withCluster } from '../../test/support/cluster.js';
import type { Bench, Scenario } from '../scenario.js';

const MIB = 2 ** 20;
const SETTING_MIB = Number(process.env.BENCH_MEMORY_MIB ?? 256);
const RATIO_MAX = 1.25;
const SMALL_VALUE = 'x'.repeat(1000);
const ITEMS_PER_BATCH = 500;
const LARGE_KEYS = Array.from({ length: 7 }, (_, index) => `large-${index}`);
const PATIENT = { timeoutMs: 300_000 };

function peakMib({ pid }: TestNode): number {
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]) / 1024;
}

/** Sends `count` requests, `atOnce` at a time, and throws unless all succeed. */
async function sendAll(count: number, atOnce: number, send: (index: number) => Promise<Answer>): Promise<void> {
  let next = 0;
  const work = async (): Promise<void> => {
    while (next < count) {
      const { status, body } = await send(next++);
      if (status >= 300 || body.includes('"stored":false')) throw new Error(`${status} ${body.subarray(0, 300)}`);
    }
  };
  await Promise.all(Array.from({ length: atOnce }, work));
}

/** Each step of the load, by its label. All go through one node. */
function stepsOf(node: TestNode, times: number): Record<string, () => Promise<void>> {
  const artifact = randomBytes(10_000_000);
  const upload = (key: string, bytes: number): Promise<Answer> =>
    node.request(`/v8/artifacts/${key}`, { ...PATIENT, method: 'PUT', body: artifact.subarray(0, bytes) });
  const largePath = (index: number): string => `/v1/cache/${LARGE_KEYS[index % LARGE_KEYS.length]}`;
  return {
    [`${300 * times} MB of small values`]: () =>
      sendAll((300_000 * times) / ITEMS_PER_BATCH, 4, (batch) => {
        const items = Array.from({ length: ITEMS_PER_BATCH }, (_, at) => ({
          key: `${batch}-${at}`,
          value: SMALL_VALUE,
        }));
        return node.request('/v1/cache/batch/put', { json: { items } });
      }),
    [`${100 * times} uploads of 10 MB`]: () => sendAll(100 * times, 50, (index) => upload(`a${index}`, 10_000_000)),
    '200 uploads of 2 MB at once': () => sendAll(200, 200, (index) => upload(`b${index}`, 2_000_000)),
    '200 puts of 4 MiB at once': () =>
      sendAll(200, 200, (index) =>
        node.request(largePath(index), { ...PATIENT, method: 'PUT', body: artifact.subarray(0, 4 * MIB) }),
      ),
    '200 gets of 4 MiB at once': () => sendAll(200, 200, (index) => node.request(largePath(index), PATIENT)),
    '8 batch gets of 16 MiB at once': () =>
      sendAll(8, 8, () => node.request('/v1/cache/batch/get', { ...PATIENT, json: { keys: LARGE_KEYS.slice(0, 4) } })),
  };
}

async function run(bench: Bench, times: number): Promise<void> {
  if (process.platform !== 'linux') return bench.report('not measured', 'peak memory is read from /proc');
  for (const size of [1, 3]) {
    const env = { SHOAL_MAX_MEMORY: `${SETTING_MIB}MiB` };
    await withCluster({ size, env, checkout: bench.checkout }, async ({ nodes }) => {
      const peak = (): number => Math.max(...nodes.map(peakMib));
      const figure = (): string => `peak ${peak().toFixed(0)} MiB   ratio ${(peak() / SETTING_MIB).toFixed(2)}`;
      bench.report(`${size} × ${SETTING_MIB} MiB, idle`, figure());
      for (const [label, step] of Object.entries(stepsOf(nodes[0], times))) {
        const startMs = performance.now();
        await step();
        bench.report(label, `${figure()}   all succeeded in ${((performance.now() - startMs) / 1000).toFixed(1)} s`);
      }
      if (peak() > SETTING_MIB * RATIO_MAX) throw new Error(`a node took over ${RATIO_MAX} times its setting`);
    });
  }
}

export const memory: Scenario = {
  name: 'memory',
  about:
    'The peak resident memory of any node, as a ratio to SHOAL_MAX_MEMORY, after each step of a load. BENCH_MEMORY_MIB changes the setting from 256.',
  run: (bench) => run(bench, 1),
};
export const memoryTenfold: Scenario = {
  name: 'memory-tenfold',
  about: 'The same with ten times the small values and 10 MB uploads.',
  onlyByName: true,
  run: (bench) => run(bench, 10),
};
