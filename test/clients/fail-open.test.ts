import Keyv from 'keyv';
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { type ClientOptions, ShoalClient } from '../../src/client/index.js';
import { KeyvShoal } from '../../src/client/keyv.js';
import { type Cluster, eventually, startCluster } from '../support/cluster.js';
import { reservePorts } from '../support/ports.js';

const TOKEN = 'open-secret';
/** No test waits this out, so a call that ends has not ended by its time-out. */
const NEVER_MS = 3_600_000;
const UNAVAILABLE = { code: 'UNAVAILABLE' };

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster({ env: { SHOAL_AUTH_TOKEN: TOKEN } });
});
afterAll(() => cluster?.stop());

function connect(options: ClientOptions = {}) {
  const urls = cluster.nodes.map((node) => node.apiUrl);
  const client = new ShoalClient({ urls, token: TOKEN, timeout: NEVER_MS, failOpen: true, ...options });
  const events: string[] = [];
  client.on('outage', () => events.push('outage')).on('recovery', () => events.push('recovery'));
  onTestFinished(() => client.close());
  return Object.assign(client, { events });
}

async function connectToNothing(options: ClientOptions = {}) {
  const ports = await reservePorts();
  onTestFinished(ports.release);
  return connect({ urls: [ports.api, ports.mgmt].map((port) => `http://127.0.0.1:${port}`), ...options });
}

async function whileHung<T>(count: number, use: () => Promise<T>): Promise<T> {
  const nodes = cluster.nodes.slice(0, count);
  for (const node of nodes) node.pause();
  try {
    await Promise.all(nodes.map((node) => node.waitPaused()));
    return await use();
  } finally {
    for (const node of nodes) node.resume();
    await cluster.waitReady();
  }
}

/** Whether the call ends with no timer and no socket, which would take more turns than these. */
async function endsAtOnce(call: Promise<unknown>): Promise<boolean> {
  const ended = vi.fn();
  call.then(ended, ended);
  for (let turn = 0; turn < 2; turn++) await new Promise(setImmediate);
  return ended.mock.calls.length === 1;
}

function slowLoader() {
  const answers: ((value: string) => void)[] = [];
  return { answers, load: () => new Promise<string>((resolve) => answers.push(resolve)) };
}

test('with nothing listening, reads are misses, loaders run, and every change rejects', async () => {
  const client = await connectToNothing();
  const keyv = new Keyv({ store: new KeyvShoal(client), throwOnErrors: true });
  const reads = () => [
    client.get('a'),
    client.bytes.get('a'),
    client.getEntry('a'),
    client.has('a'),
    client.getOrLoad('a', () => 'loaded'),
    keyv.getMany(['a', 'b']),
    keyv.has('a'),
  ];
  const others = () => [
    client.set('a', 1),
    client.delete('a'),
    client.add('b', 1),
    client.replace('c', 1, 1),
    client.deleteVersion('d', 1),
    client.incr('e'),
    client.touch('f', 1),
    client.purge({ tag: 'g' }),
    client.lease('h'),
    client.keys().next(),
    keyv.set('i', 1),
    keyv.delete('j'),
    keyv.clear(),
  ];
  for (const _ of ['found out', 'known']) {
    const [read] = await Promise.all([
      Promise.all(reads()),
      ...others().map((call) => expect(call).rejects.toMatchObject(UNAVAILABLE)),
    ]);
    expect(read).toEqual([undefined, undefined, undefined, false, 'loaded', [undefined, undefined], false]);
  }
  expect(await Promise.all([...reads(), ...others()].map(endsAtOnce))).not.toContain(false);
  expect(client.events).toEqual(['outage']);
});

test('what fails open is counted and told', async () => {
  const client = await connectToNothing();
  const codes: string[] = [];
  client.on('error', ({ code }) => codes.push(code));
  await Promise.all([client.get('a'), client.getOrLoad('b', () => 1)]);
  expect(client.stats()).toMatchObject({ hits: 0, misses: 2, loads: 1, errors: 2 });
  expect(codes).toEqual(['UNAVAILABLE', 'UNAVAILABLE']);
});

test('in an outage callers share a load, unless this process has tried to change the key since it began', async () => {
  const client = await connectToNothing();
  await client.set('k', 1).catch(() => {});
  let runs = 0;
  await Promise.all(Array.from({ length: 2000 }, () => client.getOrLoad('quick', () => ++runs)));
  expect(runs).toBe(1);

  const { answers, load } = slowLoader();
  const calls: Promise<string>[] = [];
  for (const step of ['first', 'later', 'after a delete']) {
    if (step === 'after a delete') await expect(client.delete('k')).rejects.toMatchObject(UNAVAILABLE);
    calls.push(client.getOrLoad('k', load));
    await client.has('other');
  }
  answers[0]('old');
  await eventually(() => answers.length === 2);
  answers[1]('new');
  expect(await Promise.all(calls)).toEqual(['old', 'old', 'new']);
  await expect(client.getOrLoad('k', () => Promise.reject(new Error('no database')))).rejects.toThrow('no database');
});

test('without failOpen a call waits and rejects, and the outage is told all the same', async () => {
  const client = await connectToNothing({ failOpen: false, timeout: 300 });
  await expect(client.get('a')).rejects.toMatchObject({ code: 'TIMEOUT' });
  expect(client.events).toEqual(['outage']);
});

test("the caller's own mistakes are no outage, and reject", async () => {
  const stranger = connect({ token: 'wrong', attemptTimeout: 30_000 });
  const client = connect({ attemptTimeout: 30_000 });
  await client.text.set('not-json', '{');
  const calls = [stranger.get('a'), stranger.getOrLoad('a', () => 1), client.get(''), client.get('not-json')];
  const codes = (await Promise.allSettled(calls)).map((outcome) => outcome.reason?.code);
  expect(codes).toEqual(['UNAUTHORIZED', 'UNAUTHORIZED', 'BAD_REQUEST', 'BAD_VALUE']);
  expect([...stranger.events, ...client.events]).toEqual([]);
});

test('a token function that fails or hangs costs reads their hits, and no more', async () => {
  expect(await connect({ token: () => Promise.reject(new Error('no issuer')) }).getOrLoad('t', () => 1)).toBe(1);
  const hung = connect({ token: () => new Promise(() => {}), attemptTimeout: 50 });
  expect(await hung.getOrLoad('t', () => 2)).toBe(2);
});

test('one hung node is no outage', async () => {
  const client = connect({ attemptTimeout: 2000 });
  await client.set('kept', 1);
  const values = await whileHung(1, async () => {
    const calls: Promise<unknown>[] = [];
    for (const _ of cluster.nodes) {
      calls.push(client.get('kept'));
      await new Promise(setImmediate);
    }
    return Promise.all(calls);
  });
  expect([values, client.events]).toEqual([[1, 1, 1], []]);
});

test.each([3, 2])('%i hung nodes are an outage, whose end is found with no call and stores no load', async (count) => {
  const [client, other] = [connect(), connect({ failOpen: false })];
  const key = `loaded:${count}`;
  const { answers, load } = slowLoader();
  await other.set('kept', 1);
  const { loading } = await whileHung(count, async () => {
    const loading = client.getOrLoad(key, load);
    const changes = [client.set('s', 1), client.set('s', 2), client.incr('s'), client.incr('i')];
    const [hurried] = await Promise.all([
      client.getOrLoad('hurried', () => 'own', { timeout: 600 }),
      ...changes.map((change) => expect(change).rejects.toMatchObject(UNAVAILABLE)),
    ]);
    expect([hurried, await client.get('kept'), await endsAtOnce(client.get('s'))]).toEqual(['own', undefined, true]);
    expect(client.events).toEqual(['outage']);
    return { loading };
  });
  await eventually(() => client.events.at(-1) === 'recovery');
  await other.set(key, 'newer');
  answers[0]('older');
  expect(await loading).toBe('older');
  await eventually(async () => (await client.get('kept')) === 1);
  await client.close();
  expect(await other.get(key)).toBe('newer');
});

test('an outage that begins during a load does not cost its value', async () => {
  const client = connect();
  const { answers, load } = slowLoader();
  const loading = client.getOrLoad('midway', load);
  await eventually(() => answers.length === 1);
  const waiting = connect().getOrLoad('midway', () => 'own');
  await whileHung(3, async () => {
    answers[0]('loaded');
    expect([await loading, await waiting]).toEqual(['loaded', 'own']);
  });
});
