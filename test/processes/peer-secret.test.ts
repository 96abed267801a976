import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { peerTrustOf } from '../../src/net/peer/trust.js';
import { readSettings } from '../../src/settings/read.js';
import { createAuthority } from '../support/certificates.js';
import { eventually, type TestNode, withCluster } from '../support/cluster.js';

// Where the first of the three steps leaves a cluster. It changes nothing between nodes, and restarts are slow.
const PREPARED = { SHOAL_PEER_SECRET: 'old-secret', SHOAL_PEER_SECRETS_ACCEPTED: 'other, new-secret' };

test('the peer secret is rotated under load with no failed request', () =>
  withCluster({ env: PREPARED }, async (cluster) => {
    const failures: string[] = [];
    let restarting: TestNode | undefined;
    let busy: TestNode[] = [];
    let rounds = 0;
    let rotating = true;
    async function load() {
      for (; rotating && failures.length < 10; rounds++) {
        const serving = cluster.nodes.filter((node) => node !== restarting);
        busy = [serving[rounds % serving.length], serving[(rounds + 1) % serving.length]];
        const path = `/v1/cache/key-${rounds % 50}`;
        const written = await busy[0].request(path, { method: 'PUT', body: `value-${rounds}` });
        const read = await busy[1].request(path);
        if (written.status !== 200 || read.text !== `value-${rounds}`) failures.push(`${written.text} ${read.text}`);
        await sleep(10);
      }
      busy = [];
    }
    const loading = load().catch((error) => failures.push(String(error)));

    for (const env of [
      { SHOAL_PEER_SECRET: 'new-secret', SHOAL_PEER_SECRETS_ACCEPTED: 'old-secret' },
      { SHOAL_PEER_SECRETS_ACCEPTED: undefined },
    ]) {
      for (const node of cluster.nodes) {
        // As a load balancer would, send it nothing until it is ready again.
        restarting = node;
        await eventually(() => !busy.includes(node));
        await node.restart(env);
        await cluster.waitReady();
      }
    }
    rotating = false;
    await loading;
    expect(failures).toEqual([]);
    expect(rounds).toBeGreaterThan(9);
    for (const node of cluster.nodes) expect(node.output).not.toMatch(/secrets differ|old-secret|new-secret/);

    const late = await cluster.add({ ready: false });
    await eventually(() => expect(late.output).toContain('the peer secrets differ'));
  }));

test('a node with client auth and no peer secret accepts and dials no peers, and says why', async () => {
  const ca = await createAuthority();
  onTestFinished(ca.remove);
  const { certPath, keyPath } = await ca.issue();
  const guarded = { SHOAL_API_TLS_CERT: certPath, SHOAL_API_TLS_KEY: keyPath, SHOAL_API_TLS_CLIENT_CA: ca.certPath };
  await withCluster({ size: 2, ready: false, nodeEnv: (index) => (index === 0 ? guarded : {}) }, async ({ nodes }) => {
    const cause = expect.stringContaining('SHOAL_API_TLS_CLIENT_CA is set and SHOAL_PEER_SECRET is not');
    for (const node of nodes) {
      const refusal = expect.objectContaining({ msg: 'could not connect to a peer', cause });
      await eventually(() => expect(node.logs()).toContainEqual(refusal));
      expect((await node.management('/ready')).status).toBe(503);
    }
  });
});

test.each(['SHOAL_AUTH_CONFIG', 'HYPERCACHE_OIDC_ISSUER', 'HYPERCACHE_API_TLS_CLIENT_CA'])(
  '%s keeps peers out until there is a peer secret or a token',
  (variable) => {
    const trust = (env = {}) => peerTrustOf(readSettings({}, { [variable]: 'https://issuer.test', ...env }));
    expect(trust().isolation).toContain(variable);
    expect(trust({ SHOAL_PEER_SECRET: 'a' })).toEqual({ secret: 'a', acceptedSecrets: [] });
    expect(trust({ SHOAL_AUTH_TOKEN: 'b' })).toEqual({ secret: 'b', acceptedSecrets: [] });
    expect(() => trust({ SHOAL_PEER_SECRETS_ACCEPTED: 'c' })).toThrow('needs SHOAL_PEER_SECRET too');
  },
);
