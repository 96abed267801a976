import { once } from 'node:events';
import { createConnection } from 'node:net';
import { PolicyAuthenticator } from '../../src/auth/authenticator.js';
import { policyOfToken } from '../../src/auth/policy.js';
import { ignore, systemRuntime as runtime, sleep } from '../../src/base/runtime.js';
import type { Network } from '../../src/cluster/network.js';
import { createCore } from '../../src/kv/core.js';
import { insightBytesOf } from '../../src/kv/insights/budget.js';
import { Recorder } from '../../src/kv/insights/recorder.js';
import type { Load } from '../../src/kv/insights/types.js';
import { Values } from '../../src/kv/service.js';
import { Admission } from '../../src/net/admission.js';
import { RequestObserver } from '../../src/net/observer.js';
import { loadMeter } from '../../src/node/load-meter.js';
import { RespListener } from '../../src/protocols/resp/listener.js';
import { createServices, type NodeFacts } from '../../src/protocols/resp/services.js';
import { Chance } from '../../test/sim/chance.js';
import { median } from '../results.js';
import type { Scenario } from '../scenario.js';

const COST_MAX = 0.03;
const VALUE = 'v'.repeat(100);
const PIPELINE = 256;
const PIPELINES = { prepared: 2000, perTurn: 8, warmUp: 16_000 };
const REPLY_BYTES = { GET: `$100\r\n${VALUE}\r\n`.length, SET: '+OK\r\n'.length };
const LOADS = [
  { label: 'reads of 100,000 keys', command: 'GET', keys: 100_000, maxBytes: 256 << 20 },
  { label: 'reads of 100 keys', command: 'GET', keys: 100, maxBytes: 256 << 20 },
  { label: 'writes of 100,000 keys', command: 'SET', keys: 100_000, maxBytes: 256 << 20 },
  { label: 'writes that evict', command: 'SET', keys: 10_000_000, maxBytes: 64 << 20 },
] as const;

type Command = keyof typeof REPLY_BYTES;

function pipelineOf(command: Command, keyAt: (at: number) => number): Buffer {
  const lines = Array.from({ length: PIPELINE }, (_, at) => {
    const words = [command, `key:${keyAt(at)}`, ...(command === 'SET' ? [VALUE] : [])];
    return `*${words.length}\r\n${words.map((word) => `$${word.length}\r\n${word}\r\n`).join('')}`;
  });
  return Buffer.from(lines.join(''));
}

/** A node of one in this process, and a client that only counts the bytes of its replies. */
async function startNode(maxBytes: number) {
  const log = { debug: ignore, info: ignore, warn: ignore, error: console.error };
  const handlers = new Map<string, (request: never) => unknown>();
  const network: Network = {
    protocolOf: () => 2,
    handle: (method, handler) => void handlers.set(method, handler),
    call: async (_address, method, request) => handlers.get(method)?.(request as never) as never,
  };
  const node = { id: 'n', address: 'n', zone: '' };
  const core = createCore({
    runtime,
    network,
    log,
    node,
    replication: 1,
    maxBytes,
    deadAfterMs: 60_000,
    seeds: async () => [],
  });
  const meter = loadMeter();
  // The recorder is on for half the time, so a whole second's allowance of samples would be charged twice.
  const load = (): Load => {
    const { busyShare, cpuShare } = meter();
    return { busyShare, cpuShare: cpuShare / 2 };
  };
  const options = { bytes: insightBytesOf(maxBytes), load };
  // Two nodes would differ by more than is measured, in how their memory lies. So one node has its recorder at times.
  const store = { ...core.store, observe: () => ignore };
  const recorder = new Recorder({ ...core, store }, network, runtime, options);
  let stopObserving = ignore;
  const services = createServices({
    values: new Values(core, network, runtime),
    auth: new PolicyAuthenticator(policyOfToken(undefined, true), undefined, []),
    admission: new Admission(runtime, { transitBytes: 2 ** 24 }),
    valueBytesMax: 1 << 20,
    facts: () => ({}) as NodeFacts,
    log,
  });
  const listener = new RespListener({ services, observer: new RequestObserver(log, 0), connectionsMax: 10 });
  const { port } = await listener.listen('127.0.0.1', 0);
  core.start();
  while (core.progress().phase !== 'ready') await sleep(runtime, 10);
  const socket = createConnection({ host: '127.0.0.1', port, noDelay: true });
  let bytesDue = 0;
  socket.on('data', (chunk: Buffer) => {
    bytesDue -= chunk.length;
    if (chunk[0] === 0x2d) socket.destroy(new Error(`The node answered ${chunk.subarray(0, 100)}`));
    else if (bytesDue <= 0) socket.emit('answered');
  });
  return {
    record(isOn: boolean): void {
      stopObserving();
      stopObserving = isOn ? core.store.observe(recorder) : ignore;
      core.observeTraffic(isOn ? recorder : undefined);
    },
    async send(command: Command, pipeline: Buffer): Promise<void> {
      bytesDue += PIPELINE * REPLY_BYTES[command];
      socket.write(pipeline);
      await once(socket, 'answered');
    },
    async stop(): Promise<void> {
      socket.destroy();
      await listener.close(0);
      recorder.stop();
      core.stop();
    },
  };
}

export const insightCost: Scenario = {
  name: 'insight-cost',
  about: 'Processor time with insights and without, in Redis pipelines, where a key costs the least.',
  onlyByName: true,
  async run({ report, seconds, runs }) {
    const costs: number[] = [];
    for (const { label, command, keys, maxBytes } of LOADS) {
      const node = await startNode(maxBytes);
      const chance = new Chance(1);
      const anyKey = (): number => Math.floor(chance.next() * keys);
      const pipelines = Array.from({ length: PIPELINES.prepared }, () => pipelineOf(command, anyKey));
      node.record(true);
      for (let first = 0; command === 'GET' && first < keys; first += PIPELINE) {
        await node.send(
          'SET',
          pipelineOf('SET', (at) => first + at),
        );
      }
      // A node that has just started samples much more than it will.
      for (let at = 0; at < PIPELINES.warmUp; at++) await node.send(command, pipelines[at % pipelines.length]);
      // The turns are short, so that whatever else the machine does hits both alike.
      const turnsUs: number[][] = [[], []];
      const endMs = runtime.nowMs() + seconds * runs * 1000;
      for (let sent = 0; runtime.nowMs() < endMs; ) {
        for (const isOn of chance.odds(0.5) ? [false, true] : [true, false]) {
          node.record(isOn);
          const before = process.cpuUsage();
          for (let at = 0; at < PIPELINES.perTurn; at++) await node.send(command, pipelines[sent++ % pipelines.length]);
          const { user, system } = process.cpuUsage(before);
          turnsUs[Number(isOn)].push(user + system);
        }
      }
      await node.stop();
      const cost = median(turnsUs[1].map((us, turn) => us / turnsUs[0][turn])) - 1;
      const [without, withInsights] = turnsUs.map((us) =>
        Math.round((1000 * median(us)) / PIPELINES.perTurn / PIPELINE),
      );
      report(label, `${(100 * cost).toFixed(1)}% more   ${withInsights} ns a key, and ${without} ns without`);
      costs.push(cost);
    }
    if (Math.max(...costs) > COST_MAX) throw new Error(`Insights cost more than ${100 * COST_MAX}%`);
  },
};
