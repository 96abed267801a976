// Redis clients behind the compose file's balancer, while the node that they are connected to goes away.
import { setTimeout as sleep } from 'node:timers/promises';
import { Redis, type RedisOptions } from 'ioredis';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type Balancer, startBalancer } from '../support/balancer.js';
import { type Cluster, eventually, request, startCluster, type TestNode } from '../support/cluster.js';
import { composeSettings } from '../support/compose.js';
import { COUNTER_KEY, type ExpressApp, startExpressApp } from '../support/express-app.js';

/** Of each client. Each waits for its answer, so no more than this many calls are in flight. */
const CALLERS = 8;
const CALLS_MAX = 5000;
const PAUSE_MS = 10;

let cluster: Cluster;
let balancer: Balancer;
let redisUrl: string;
let app: ExpressApp;
/** The cookie of every login that was answered, by user. */
const logins = new Map<string, string>();
const lostLogins: string[] = [];
const report: Record<string, Record<string, number>> = {};
let users = 0;

beforeAll(async () => {
  cluster = await startCluster({ env: composeSettings, resp: true });
  balancer = await startBalancer(cluster.nodes.map(({ ports }) => ports));
  redisUrl = `redis://:${composeSettings.SHOAL_AUTH_TOKEN}@127.0.0.1:${balancer.respPort}`;
  app = await startExpressApp(redisUrl);
});

afterAll(async () => {
  console.table(report);
  app?.stop();
  await balancer?.stop();
  await cluster?.stop();
});

/** Makes calls from several callers until it is stopped. A call that throws has failed. */
function startLoad(call: (round: number) => Promise<unknown>) {
  const load = { answered: 0, failures: [] as string[], longestMs: 0, stop };
  let isOver = false;
  const callers = Array.from({ length: CALLERS }, async () => {
    for (let round = 0; !isOver && round < CALLS_MAX; round++) {
      const startMs = performance.now();
      await call(round).then(
        () => load.answered++,
        (error) => load.failures.push(error.message),
      );
      load.longestMs = Math.max(load.longestMs, performance.now() - startMs);
      await sleep(PAUSE_MS);
    }
  });
  async function stop(): Promise<void> {
    isOver = true;
    await Promise.all(callers);
  }
  return load;
}

async function logIn(): Promise<void> {
  const user = `user-${users++}`;
  const { status, headers, text } = await request(app.url, `/login/${user}`, { method: 'POST' });
  if (status !== 200) throw new Error(text);
  logins.set(user, String(headers['set-cookie']).split(';')[0]);
}

async function visit(user: string): Promise<void> {
  const { status, text } = await request(app.url, '/me', { headers: { cookie: logins.get(user) } });
  if (status === 500) throw new Error(text);
  if (text !== user) lostLogins.push(user);
}

const nodeOf = (info: string) =>
  cluster.nodes.find(({ ports }) => info.includes(`tcp_port:${ports.resp}\r`)) as TestNode;

function ioredisAt(node: TestNode, options: Pick<RedisOptions, 'maxRetriesPerRequest'>): Promise<Redis> {
  return eventually(async () => {
    const client = new Redis(redisUrl, options).on('error', () => {});
    if (nodeOf(await client.info('server')) === node) return client;
    client.disconnect();
    throw new Error('it reached another node');
  });
}

/** Takes the app's node away under load, checks what holds however that is done, and brings the node back. */
async function survive(name: string, takeAway: (node: TestNode) => unknown) {
  const node = nodeOf(await app.client.info('server'));
  const clients = [await ioredisAt(node, {}), await ioredisAt(node, { maxRetriesPerRequest: 0 })];
  const keys = [COUNTER_KEY, 'resending', 'careful'];
  await app.client.del(keys);
  const loads = [
    startLoad((round) =>
      round % 20 === 0 || logins.size === 0 ? logIn() : visit([...logins.keys()][round % logins.size]),
    ),
    startLoad(() => clients[0].incr(keys[1])),
    startLoad(() => clients[1].incr(keys[2])),
  ];
  async function progress(): Promise<void> {
    const before = loads.map(({ answered }) => answered);
    await eventually(() => loads.every(({ answered }, index) => answered > before[index] + 5 * CALLERS));
  }

  try {
    await progress();
    await takeAway(node);
    for (const client of [app.client, ...clients])
      await eventually(async () => nodeOf(await client.info('server')) !== node);
    await progress();
    if (name === 'pause') node.resume();
    else await node.restart();
    await cluster.waitReady();
    await eventually(() => balancer.respStateOf(cluster.nodes.indexOf(node)) === 'UP');
    await progress();
  } finally {
    await Promise.all(loads.map((load) => load.stop()));
    for (const client of clients) client.disconnect();
  }

  const counts = await app.client.mGet(keys);
  const [express, resending, careful] = loads.map(({ answered, failures, longestMs }, index) => {
    const row = { answered, failed: failures.length, overcount: Number(counts[index]) - answered };
    report[`${name}: ${['Express', 'ioredis', 'ioredis, no retries'][index]}`] = {
      ...row,
      longestMs: Math.round(longestMs),
    };
    expect(row.overcount).toBeGreaterThanOrEqual(0);
    return { ...row, failures };
  });
  for (const { overcount, failed } of [express, careful]) expect(overcount).toBeLessThanOrEqual(failed);
  expect(resending.overcount).toBeLessThanOrEqual(CALLERS);
  // A client may come back to a draining node a few times before the balancer knows.
  expect(express.failed).toBeLessThanOrEqual(4 * CALLERS);

  await Promise.all([...logins.keys()].map(visit));
  expect(lostLogins).toEqual([]);
  return { express, resending, careful };
}

test('a node is killed', () => survive('kill', (node) => node.kill()));

test('a node is paused, and on waking does not run a command that has since gone elsewhere', async () => {
  await survive('pause', async (node) => {
    const client = await ioredisAt(node, {});
    node.pause();
    await client.incr('moved').finally(() => client.disconnect());
  });
  expect(await app.client.get('moved')).toBe('1');
});

test('a node gets SIGTERM, and runs no command that it does not answer', async () => {
  const { resending, careful } = await survive('SIGTERM', async (node) =>
    expect((await node.terminate()).code).toBe(0),
  );
  expect([resending.failures, resending.overcount, careful.overcount]).toEqual([[], 0, 0]);
});

test('a node gets POST /drain, and runs no write that it refuses', async () => {
  const { resending, careful } = await survive('POST /drain', async (node) => {
    await node.management('/drain', { method: 'POST' });
    await eventually(async () => (await node.management('/drain')).json.outcome === 'left');
  });
  expect([resending.overcount, careful.overcount]).toEqual([0, 0]);
});
