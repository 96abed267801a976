import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { eventually, type TestNode, withCluster } from '../support/cluster.js';

/** A connection that has served one request and is kept alive. */
async function keptAlive(node: TestNode) {
  const socket = connect(node.ports.api, '127.0.0.1').setEncoding('utf8');
  const closed = once(socket, 'close');
  const put = async (): Promise<string> => {
    socket.write('PUT /v1/cache/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1\r\n\r\nv');
    return (await once(socket, 'data'))[0];
  };
  expect(await put()).not.toMatch(/connection: close/i);
  return { put, closed };
}

test('during SHOAL_DRAIN_DELAY a node fails /ready, takes writes and ends keep-alive, with or without the lane', () =>
  withCluster(
    { size: 2, env: { SHOAL_DRAIN_DELAY: '1h' }, nodeEnv: (index) => ({ SHOAL_FAST_LANE: String(index === 0) }) },
    async ({ nodes }) => {
      for (const node of nodes) {
        const { put, closed } = await keptAlive(node);
        void node.terminate();
        await eventually(async () => {
          const { status, text } = await node.management('/ready');
          expect([status, text]).toEqual([503, 'draining']);
        });
        expect(await put()).toMatch(/^HTTP\/1.1 200.*connection: close/is);
        await closed;
        for (const path of ['/v1/cache/k', '/v8/artifacts/aa11']) {
          const { status, headers } = await node.request(path, { method: 'PUT', body: 'v' });
          expect([status, headers.connection]).toEqual([200, 'close']);
        }
      }
      expect((await nodes[0].terminate()).code).toBe(143);
    },
  ));

test('an idle connection is closed before the drain could refuse a write on it', () =>
  withCluster(
    { size: 2, env: { SHOAL_DRAIN_DELAY: '100ms', SHOAL_DEAD_AFTER: '1m' } },
    async ({ nodes: [node, other] }) => {
      const { closed } = await keptAlive(node);
      // This holds the drain up, and so the closing of the listener.
      other.pause();
      const exited = node.terminate();
      await closed;
      expect(node.output).not.toMatch(/no other node|"msg":"drained"/);
      other.resume();
      expect((await exited).code).toBe(0);
    },
  ));
