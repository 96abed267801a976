import { spawnSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { readSettings } from '../../src/settings/read.js';
import { BALANCER_CONFIG, type Balancer, startBalancer } from '../support/balancer.js';
import { type Cluster, eventually, type RequestOptions, request, startCluster } from '../support/cluster.js';
import { COMPOSE_PATH, composeNodes, composeSettings } from '../support/compose.js';
import { toolPath } from '../support/tools.js';

test('docker-compose accepts the file, whose balancer has the config and knows every node', () => {
  // `config` only reads the file. It needs no engine.
  const args = ['-f', COMPOSE_PATH, 'config', '--format', 'json'];
  const { status, stdout, stderr } = spawnSync(toolPath('docker-compose'), args, { encoding: 'utf8' });
  expect([status, stderr]).toEqual([0, '']);
  const { balancer } = JSON.parse(stdout).services;
  expect(readFileSync(balancer.volumes[0].source, 'utf8')).toBe(BALANCER_CONFIG);
  const ports = [8080, 6379];
  expect(balancer.ports).toMatchObject(
    ports.map((target) => ({ host_ip: '127.0.0.1', published: `${target}`, target })),
  );
  for (const port of ports) {
    expect(BALANCER_CONFIG).toContain(`bind :${port}\n`);
    expect(BALANCER_CONFIG.match(new RegExp(`[\\w-]+(?=:${port} port 8081)`, 'g'))).toEqual(Object.keys(composeNodes));
  }

  for (const { environment, stop_grace_period } of Object.values(composeNodes)) {
    const { drainDelayMs, drainTimeoutMs, closeTimeoutMs, respAddress } = readSettings({}, environment).settings;
    expect(respAddress).toEqual({ host: '', port: 6379 });
    expect(Number.parseInt(stop_grace_period, 10) * 1000).toBeGreaterThan(
      drainDelayMs + drainTimeoutMs + closeTimeoutMs,
    );
  }
});

describe('behind the balancer, under load', () => {
  const ROUNDS_MAX = 20_000;
  let cluster: Cluster;
  let balancer: Balancer;

  beforeAll(async () => {
    cluster = await startCluster({ env: composeSettings });
    balancer = await startBalancer(cluster.nodes.map(({ ports }) => ports));
  });
  afterAll(async () => {
    await balancer?.stop();
    await cluster?.stop();
  });

  async function succeed(path: string, options: RequestOptions = {}): Promise<Buffer> {
    const headers = { authorization: `Bearer ${composeSettings.SHOAL_AUTH_TOKEN}` };
    const answer = await request(balancer.url, path, { ...options, headers });
    if (answer.status !== 200) throw new Error(`${options.method ?? 'GET'} ${path}: ${answer.status} ${answer.text}`);
    return answer.body;
  }

  /** Each writer stores something new and reads it back, over and over, while `disturb` runs. */
  async function expectNoFailure(writers: [prefix: string, bytes: number][], disturb: () => Promise<void>) {
    const failures: string[] = [];
    let isOver = false;
    const rounds = writers.map(async ([prefix, bytes], writer) => {
      let round = 0;
      for (; !isOver && round < ROUNDS_MAX; round++) {
        const body = randomBytes(bytes);
        // Values are overwritten, so a stale one would show. Artifacts make no such promise.
        const path = `${prefix}${prefix === '/v1/cache/' ? writer : body.toString('hex', 0, 8)}`;
        try {
          await succeed(path, { method: 'PUT', body });
          if (!body.equals(await succeed(path))) failures.push(`${path}: other bytes`);
        } catch (error) {
          failures.push(String(error));
        }
        await sleep(5 + bytes / 2000);
      }
      return round;
    });
    await disturb().finally(() => {
      isOver = true;
    });
    const counts = await Promise.all(rounds);
    expect(failures).toEqual([]);
    expect(Math.min(...counts)).toBeGreaterThan(1);
  }

  const small: [string, number] = ['/v1/cache/', 100];
  const artifact: [string, number] = ['/v8/artifacts/', 300_000];

  test('a rolling restart fails no request and loses nothing', async () => {
    const kept = ['/v1/cache/kept', '/v8/artifacts/aa11'];
    for (const path of kept) await succeed(path, { method: 'PUT', body: 'from before' });
    // The large value is beyond what the balancer can send again, so only SHOAL_DRAIN_DELAY saves it.
    await expectNoFailure([small, small, small, ['/v1/cache/', 200_000], artifact], async () => {
      for (const [index, node] of cluster.nodes.entries()) {
        expect((await node.terminate()).code).toBe(0);
        expect(balancer.isDown(index)).toBe(true);
        node.start();
        await cluster.waitReady();
        await eventually(() => !balancer.isDown(index));
      }
    });
    for (const path of kept) expect(String(await succeed(path))).toBe('from before');
  });

  test('nor does POST /drain, which gives no notice', () =>
    expectNoFailure([small, small, small], async () => {
      await cluster.nodes[0].management('/drain', { method: 'POST' });
      await eventually(() => balancer.isDown(0));
    }));
});
