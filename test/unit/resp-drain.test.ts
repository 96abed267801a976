import { expect, onTestFinished, test } from 'vitest';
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
