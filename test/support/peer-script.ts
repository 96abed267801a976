// What a few nodes say to each other, on a clock and with ids that are the same in every run and every version.
import { HeldArtifacts } from '../../src/artifacts/transfer/held.js';
import { valueId } from '../../src/base/ids.js';
import type { Runtime } from '../../src/base/runtime.js';
import { CallError, type Network } from '../../src/cluster/network.js';
import { increment } from '../../src/kv/atomic/updates.js';
import { createCore } from '../../src/kv/core.js';
import { tagMark } from '../../src/kv/purge/marks.js';
import type { Core } from '../../src/kv/types.js';
import { decodePayload, encodeFrame, FrameKind, frameAt } from '../../src/net/peer/frames.js';
import { Agenda } from '../sim/agenda.js';
import { readOne, writeEach } from './promised-values.js';

/** The code that the script runs. */
export const TODAY = {
  createCore,
  encodeFrame,
  increment,
  tagMark,
  createArtifacts: (options) => new HeldArtifacts(options),
  read: (core: Core, id: string) => readOne(core, id, 'quorum'),
  write: (core: Core, id: string, value: Buffer, ttlMs: number, tags: string[]) =>
    writeEach(core, [id], [{ value, ttlMs, tags }], 'quorum')[0],
};

/** Sees each frame, and gives the one to deliver. `name` is like `write, a to b: values 1 request`. */
export type Tap = (name: string, frame: Buffer) => Buffer;

const START_US = 1_800_000_000_000_000;
/** No step begins with a ping, which would take versions from the clock. */
const STEP_MS = 10_007;
const HOUR_MS = 3_600_000;
/** Each node's random numbers are all the same, so its ids do not depend on how many it draws. */
const CHANCE = { a: 0.25, b: 0.5, c: 0.75 };
/** One byte more than a message takes. */
const LONG = Buffer.concat([Buffer.from('start'), Buffer.alloc(256 * 1024 - 7), Buffer.from('end')]);
const log = { debug() {}, info() {}, warn() {}, error() {} };

export const payloadOf = (frame: Buffer): unknown => decodePayload(frameAt(frame, 0));

/** Gives what the callers found, step by step. */
export async function playScript(code: typeof TODAY, protocol: number, tap: Tap): Promise<Record<string, unknown>> {
  const agenda = new Agenda();
  const handlers = new Map<string, (request: unknown) => unknown>();
  const counts = new Map<string, number>();
  const results: Record<string, unknown> = {};
  let step = '';

  const networkOf = (from: string): Network => ({
    protocolOf: () => protocol,
    handle: (method, handler) => void handlers.set(`${from} ${method}`, handler),
    async call(to, method, body) {
      const kind = `${step}, ${from} to ${to}: ${method}`;
      const number = (counts.get(kind) ?? 0) + 1;
      counts.set(kind, number);
      const carry = async (part: 'request' | 'reply', payload: unknown) => {
        const frame = tap(`${kind} ${number} ${part}`, code.encodeFrame(FrameKind[part], number, payload, Infinity));
        await new Promise<void>((resolve) => agenda.after(0, resolve));
        return payloadOf(frame);
      };
      const [named, request] = await carry('request', [method, body]);
      const handler = handlers.get(`${to} ${named}`);
      if (!handler) throw new CallError('failed');
      return carry('reply', await handler(request));
    },
  });

  function start(id: keyof typeof CHANCE) {
    const after = (delayMs: number, action: () => void) => {
      const appointment = agenda.after(delayMs, action);
      return () => {
        appointment.action = undefined;
      };
    };
    const runtime: Runtime = {
      nowMs: () => agenda.now,
      // It outruns the version clock, so a step's versions do not depend on how many were taken before.
      wallUs: () => START_US + Math.floor(agenda.now * 2000),
      random: () => CHANCE[id],
      after: (delayMs, action) => after(Math.max(1, delayMs), action),
      soon: (action) => void after(0, action),
    };
    const parts = { runtime, network: networkOf(id), log };
    const core = code.createCore({
      ...parts,
      node: { id, address: id, zone: `zone-${id}` },
      replication: 3,
      maxBytes: 16 << 20,
      deadAfterMs: HOUR_MS,
      shape: { partitionCount: 1, ringPointsPerNode: 8 },
      seeds: async () => ['a', 'b'],
    });
    const artifacts = code.createArtifacts({ ...parts, core, sizeMax: 1 << 20 });
    core.start();
    return { core, artifacts };
  }

  async function take(name: string, act: () => unknown): Promise<void> {
    step = name;
    Promise.resolve(act()).then(
      (result) => Object.assign(results, { [name]: result ?? 'done' }),
      (error) => Object.assign(results, { [name]: String(error) }),
    );
    await agenda.run(STEP_MS);
  }

  const idOf = (key: string) => valueId('acme', key);
  const nameOf = (key: string) => ({ tenant: 'acme', kind: 'turbo', team: 'web', key });
  const write = async (key: string, tag: string) =>
    void (await code.write(a.core, idOf(key), Buffer.from(`value of ${key}`), HOUR_MS, [tag]));
  const count = async () => Number((await a.core.values.update(idOf('count'), code.increment(21n, HOUR_MS))).value);
  async function upload(key: string, bytes: Buffer): Promise<void> {
    const body = (async function* () {
      yield bytes;
    })();
    await a.artifacts.put(nameOf(key), { body, size: bytes.length, meta: () => ({ tag: key }) }, {});
  }
  /** Without asking another node. */
  function heldBy({ core }: typeof a) {
    const values = ['kept', 'purged', 'count'].map((key) => core.store.values.get(idOf(key), Infinity)?.value);
    return values.map((value) => value && Buffer.from(value).toString());
  }
  async function download({ artifacts }: typeof a, key: string, bytes: Buffer) {
    const artifact = await artifacts.open(nameOf(key));
    const chunks: Buffer[] = [];
    for await (const chunk of artifact.chunks()) chunks.push(Buffer.from(chunk));
    artifact.close();
    return { ...artifact.meta, isWhole: Buffer.concat(chunks).equals(bytes) };
  }

  const [a, b] = [start('a'), start('b')];
  let c: typeof a;
  await take('form', () => {});
  await take('write', () => write('kept', 'lasting'));
  await take('read', async () => {
    const { value, ttlMs } = await code.read(b.core, idOf('kept'));
    return [Buffer.from(value).toString(), ttlMs];
  });
  await take('count', count);
  await take('tag', () => write('purged', 'fleeting'));
  await take('purge', () => a.core.purge(code.tagMark(idOf(''), 'fleeting')));
  await take('short upload', () => upload('short', Buffer.from('short')));
  await take('long upload', () => upload('long', LONG));
  await take('join', () => {
    c = start('c');
  });
  await take('members', () => [a, b, c].map(({ core }) => core.topology.members().map(({ id }) => id)));
  await take('held', () => [b, c].map(heldBy));
  await take('downloads', async () => [
    await download(b, 'short', Buffer.from('short')),
    await download(c, 'long', LONG),
  ]);
  // The first release asks for all purge marks again in a new view, and this gets that over with.
  await take('write again', () => write('kept', 'lasting'));
  await take('count again', count);
  for (const { core } of [a, b, c]) core.stop();
  return results;
}
