import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { type Env, type TestNode, withCluster } from '../support/cluster.js';
import { composeNodes as services } from '../support/compose.js';
import { connect } from '../support/resp.js';

const names = Object.keys(services);
const volumes = mkdtempSync(join(tmpdir(), 'shoal-volumes-'));
afterAll(() => rmSync(volumes, { recursive: true }));

/** A service's own environment, with a loopback port for each service name in it and a folder for its volume. */
function environmentOf(index: number, nodes: readonly TestNode[]): Env {
  const [volume, mount] = services[names[index]].volumes[0].split(':');
  const variables = Object.entries(services[names[index]].environment).map(([variable, text]) => [
    variable,
    text
      .replace(/^:6379$/, `127.0.0.1:${nodes[index].ports.resp}`)
      .replace(mount, join(volumes, volume))
      .replace(/([\w-]+):7946/g, (_, name) => nodes[names.indexOf(name)].peerAddress),
  ]);
  return { SHOAL_NODE_ID: undefined, SHOAL_SEEDS: undefined, ...Object.fromEntries(variables) };
}

test('the services publish 8081-8085 and 9081-9085', () => {
  expect(Object.values(services).map(({ ports }) => ports)).toEqual(
    [1, 2, 3, 4, 5].map((number) => [`127.0.0.1:808${number}:8080`, `127.0.0.1:908${number}:8081`]),
  );
});

test('the services, run as local processes, form one guarded cluster whose values outlast a stop of all', () =>
  withCluster({ size: names.length, nodeEnv: environmentOf }, async (cluster) => {
    const { nodes } = cluster;
    expect((await nodes[0].management('/cluster/members')).json.members).toHaveLength(5);
    await nodes[0].request('/v1/cache/shared', { method: 'PUT', body: 'by five' });
    for (const node of nodes) {
      expect((await node.request('/v1/cache/shared')).text).toBe('by five');
      expect((await node.request('/v1/me', { headers: { authorization: undefined } })).status).toBe(401);
      const redis = await connect(node.ports.resp);
      const replies = await redis.pipeline(['GET', 'shared'], ['AUTH', 'dev-token'], ['GET', 'shared'], ['QUIT']);
      expect(replies).toEqual([expect.stringMatching(/^-NOAUTH/), '+OK', 'by five', '+OK']);
      expect(node.output).not.toContain('ignoring variables');
    }

    const keys = Array.from({ length: 500 }, (_, index) => `key-${index}`);
    const items = keys.map((key) => ({ key, value: key, ttl_ms: 3_600_000, tags: [key] }));
    await nodes[0].request('/v1/cache/batch/put', { json: { items } });
    await nodes[0].request('/v1/cache/key-0', { method: 'DELETE' });
    for (const exit of await Promise.all(nodes.map((node) => node.terminate()))) expect(exit.code).toBe(0);
    for (const node of nodes) node.start();
    await cluster.waitReady();
    expect((await nodes[1].request('/v1/purge', { json: { tag: 'key-1' } })).status).toBe(200);
    const { results } = (await nodes[2].request('/v1/cache/batch/get', { json: { keys } })).json;
    expect(results.map(({ value }) => value && atob(value))).toEqual([undefined, undefined, ...keys.slice(2)]);
    expect(results[2].ttl_ms).toBeLessThan(3_600_000 - 3000);
  }));
