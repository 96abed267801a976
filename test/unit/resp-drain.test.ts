import { expect, onTestFinished, test } from 'vitest';
import { eventually } from '../support/cluster.js';
import { startLocalResp } from '../support/resp.js';

test('a client that answers each reply with a command is sent away only once it falls silent', async () => {
  // Without sweeps, nothing but silence closes a connection.
  const local = await startLocalResp({ size: 1, timeouts: { sweepMs: 60_000 } });
  onTestFinished(() => local.stop());
  const [busy, idle] = [await local.connect(), await local.connect()];
  expect([await idle.send('PING'), await busy.send('PING')]).toEqual(['+PONG', '+PONG']);

  void local.listeners[0].sendAway();
  for (let count = 1; count <= 100; count++) expect(await busy.send('INCR', 'n')).toBe(count);
  await Promise.all([busy.closed, idle.closed]);
  expect(busy.unread + idle.unread).toBe('');
});

test('a client that never falls silent has all that it sent answered, and is sent away once nothing is owed', async () => {
  const local = await startLocalResp({ timeouts: { sweepMs: 60_000 } });
  onTestFinished(() => local.stop());
  const [listener, client] = [local.listeners[0], await local.connect()];
  local.wires.held = [];
  const first = client.send('SET', 'a', 1);
  await eventually(() => local.wires.held?.length === 2);
  void listener.sendAway();
  listener.sweep(600);

  const second = client.send('SET', 'b', 2);
  await eventually(() => local.wires.held?.length === 4, 5000);
  local.release();
  expect([await first, await second]).toEqual(['+OK', '+OK']);
  await client.closed;
});
