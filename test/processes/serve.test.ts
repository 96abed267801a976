import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { type Env, eventually, request, type TestNode, withCluster } from '../support/cluster.js';
import { reservePorts } from '../support/ports.js';
import { runShoal } from '../support/processes.js';

const ANY_PORTS = { SHOAL_API_ADDR: '127.0.0.1:0', SHOAL_MGMT_ADDR: '127.0.0.1:0', SHOAL_DIST_ADDR: '127.0.0.1:0' };

function serve(args: string[], env: Env) {
  const run = runShoal(['serve', ...args], { ...ANY_PORTS, ...env });
  onTestFinished(async () => void (await run.kill()));
  return run;
}

describe('the start', () => {
  test('a bad setting stops it, named as it was given', async () => {
    const run = serve(['--replication', 'three'], { HYPERCACHE_MAX_MEMORY: '12' });
    expect((await run.exited).code).toBe(1);
    expect(run.stderr).toMatch(/^shoal: --replication="three": .*\nshoal: HYPERCACHE_MAX_MEMORY="12": .*\n$/);
  });

  test('what the process holds already is not given to entries, and a setting that cannot hold it is named', async () => {
    const ballast = '--import=data:text/javascript,globalThis.ballast=Buffer.alloc(128*2**20,1)';
    const run = serve([], { NODE_OPTIONS: ballast, SHOAL_MAX_MEMORY: '192MiB' });
    await eventually(() => expect(run.stderr).toContain('"listening"'));
    expect(Number(/"storeBytes":(\d+)/.exec(run.stderr)?.[1])).toBeLessThanOrEqual(16 * 2 ** 20);
    expect(Number(/"runtimeBytes":(\d+)/.exec(run.stderr)?.[1])).toBeGreaterThan(192 * 2 ** 20);
    expect(run.stderr).toMatch(/SHOAL_MAX_MEMORY is too small for this Node.js; the node needs 2\d\dMiB/);
  });

  test.each(Object.keys(ANY_PORTS))('a port in use stops it, and names %s', async (variable) => {
    const ports = await reservePorts();
    const occupant = createServer().listen(ports.api, '127.0.0.1');
    onTestFinished(() => void occupant.close(ports.release));
    await once(occupant, 'listening');
    const run = serve([], { [variable]: `127.0.0.1:${ports.api}` });
    expect((await run.exited).code).toBe(1);
    expect(run.stderr).toBe(`shoal: ${variable}: cannot listen on 127.0.0.1:${ports.api}: the port is in use\n`);
  });

  test("with HyperCache's variables and port 0, a node logs where it is and can be joined there", async () => {
    const env = { HYPERCACHE_AUTH_TOKEN: 'not-for-logs', HYPERCACHE_CAPACITY: '9', HYPERCACHE_HINT_TTL: '1s' };
    const start = async (more: Env) => {
      const run = serve([], { ...env, ...more });
      const line = await eventually(() => JSON.parse(/^.*"listening".*$/m.exec(run.stderr)?.[0] ?? ''));
      await eventually(async () => (await request(`http://${line.management}`, '/ready')).status === 200);
      return { run, line };
    };
    const first = await start({ HYPERCACHE_NODE_ID: 'first' });
    const second = await start({ HYPERCACHE_NODE_ID: 'second', HYPERCACHE_SEEDS: `first@${first.line.advertised}` });

    const headers = { authorization: 'Bearer not-for-logs' };
    await request(`http://${first.line.api}`, '/v1/cache/k', { method: 'PUT', body: 'v', headers });
    expect((await request(`http://${second.line.api}`, '/v1/cache/k', { headers })).text).toBe('v');

    const lines = first.run.stderr.trimEnd().split('\n');
    expect(lines.map((line) => JSON.parse(line)).filter((line) => line.variables)).toMatchObject([
      { level: 'warn', node: 'first', variables: ['HYPERCACHE_CAPACITY', 'HYPERCACHE_HINT_TTL'] },
    ]);
    expect(first.run.stderr).not.toContain('not-for-logs');
  });
});

describe('SIGTERM', () => {
  test('hands over the only copy of each key, and exits 0', () =>
    withCluster({ size: 2, env: { SHOAL_REPLICATION: '1' } }, async ({ nodes: [stays, leaves] }) => {
      const keys = Array.from({ length: 100 }, (_, index) => `key-${index}`);
      await stays.request('/v1/cache/batch/put', { json: { items: keys.map((key) => ({ key, value: key })) } });
      expect(await leaves.terminate()).toEqual({ code: 0, signal: null });
      const { results } = (await stays.request('/v1/cache/batch/get', { json: { keys } })).json;
      expect(results).toMatchObject(keys.map((key) => ({ key, found: true })));
    }));

  /** Leaves the node with its client listener closed and half of an upload in flight. */
  async function terminateDuringUpload(node: TestNode) {
    const headers = { 'content-length': 4, expect: '100-continue' };
    const upload = httpRequest(`${node.apiUrl}/v8/artifacts/aa11`, { method: 'PUT', headers });
    const status = once(upload, 'response').then(
      ([response]) => response.resume().statusCode,
      () => 'cut',
    );
    await once(upload, 'continue');
    upload.write('ab');
    const exited = node.terminate();
    await eventually(() => expect(node.request('/healthz')).rejects.toThrow());
    return { upload, status, exited };
  }

  test('lets an upload in flight finish', () =>
    withCluster({ size: 1 }, async ({ nodes: [node] }) => {
      const { upload, status, exited } = await terminateDuringUpload(node);
      upload.end('cd');
      expect([await status, (await exited).code]).toEqual([200, 0]);
    }));

  test('cuts an upload at the time limit', () =>
    withCluster({ size: 1, env: { SHOAL_CLOSE_TIMEOUT: '100ms' } }, async ({ nodes: [node] }) => {
      const { status, exited } = await terminateDuringUpload(node);
      expect([await status, (await exited).code]).toEqual(['cut', 0]);
    }));

  test('a second one does not wait', () =>
    withCluster({ size: 1, env: { SHOAL_CLOSE_TIMEOUT: '1h' } }, async ({ nodes: [node] }) => {
      await terminateDuringUpload(node);
      expect((await node.terminate()).code).toBe(143);
    }));

  test('gives up on a drain at its time limit', () =>
    withCluster({ size: 2, env: { SHOAL_DRAIN_TIMEOUT: '1ms' } }, async ({ nodes: [node, other] }) => {
      other.pause();
      expect((await node.terminate()).code).toBe(0);
      expect(node.output).toContain('SHOAL_DRAIN_TIMEOUT');
    }));

  test('hands over to a node that came after a first drain was stranded', () =>
    withCluster({ size: 1 }, async (cluster) => {
      const [first] = cluster.nodes;
      await first.request('/v1/cache/k', { method: 'PUT', body: 'v' });
      await first.management('/drain', { method: 'POST' });
      await eventually(async () => (await first.management('/drain')).json.outcome === 'stranded');
      const second = await cluster.add();
      expect((await first.terminate()).code).toBe(0);
      expect((await second.request('/v1/cache/k')).text).toBe('v');
    }));

  test('stops a whole cluster without waiting for the time limit', () =>
    withCluster({ env: { SHOAL_DRAIN_TIMEOUT: '1h' } }, async ({ nodes }) => {
      const exits = await Promise.all(nodes.map((node) => node.terminate()));
      expect(exits.map(({ code }) => code)).toEqual([0, 0, 0]);
    }));
});
