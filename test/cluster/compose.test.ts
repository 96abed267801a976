import { expect, test } from 'vitest';
import { type Env, type TestNode, withCluster } from '../support/cluster.js';
import { composeNodes as services } from '../support/compose.js';

const names = Object.keys(services);

/** A service's own environment, with a loopback port for each service name in it. */
function environmentOf(index: number, nodes: readonly TestNode[]): Env {
  const variables = Object.entries(services[names[index]].environment).map(([variable, text]) => [
    variable,
    text.replace(/([\w-]+):7946/g, (_, name) => nodes[names.indexOf(name)].peerAddress),
  ]);
  return { SHOAL_NODE_ID: undefined, SHOAL_SEEDS: undefined, ...Object.fromEntries(variables) };
}

test('the services publish 8081-8085 and 9081-9085', () => {
  expect(Object.values(services).map(({ ports }) => ports)).toEqual(
    [1, 2, 3, 4, 5].map((number) => [`127.0.0.1:808${number}:8080`, `127.0.0.1:908${number}:8081`]),
  );
});

test('the services, run as local processes, form one guarded cluster', () =>
  withCluster({ size: names.length, nodeEnv: environmentOf }, async ({ nodes }) => {
    expect((await nodes[0].management('/cluster/members')).json.members).toHaveLength(5);
    await nodes[0].request('/v1/cache/shared', { method: 'PUT', body: 'by five' });
    for (const node of nodes) {
      expect((await node.request('/v1/cache/shared')).text).toBe('by five');
      expect((await node.request('/v1/me', { headers: { authorization: undefined } })).status).toBe(401);
      expect(node.output).not.toContain('ignoring variables');
    }
  }));
