// A pause is a jump of the clock within one turn: what a client did in that turn lies in the node's sockets by then.
import { execFileSync } from 'node:child_process';
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test } from 'vitest';
import { eventually } from '../support/cluster.js';
import { encode, type LocalResp, startLocalResp, type Word } from '../support/resp.js';

const REFUSED = expect.stringMatching(/^-UNAVAILABLE .* paused; nothing was changed/);
const realNow = performance.now.bind(performance);
let pausedMs = 0;
let lone: LocalResp;

function pause(): void {
  pausedMs += 1300;
}

const writes = (prefix: string, count: number, bytes: number): Word[][] =>
  Array.from({ length: count }, (_, index) => ['SET', `${prefix}:${index}`, 'x'.repeat(bytes)]);

async function waitGone(local: LocalResp, connectionsLeft: number): Promise<void> {
  await eventually(() => expect([local.listeners[0].connectionCount, local.heldBytes()]).toEqual([connectionsLeft, 0]));
}

beforeAll(async () => {
  performance.now = () => realNow() + pausedMs;
  lone = await startLocalResp({ size: 1 });
});
afterEach(() => {
  lone.closeClients();
  return waitGone(lone, 0);
});
afterAll(async () => {
  await lone.stop();
  performance.now = realNow;
});

test.each<[string, Word[][]]>([
  ['an increment', [['INCR', 'a']]],
  ['a transaction', [['MULTI'], ['INCR', 'a'], ['EXEC']]],
  ['a pipeline of many reads of the socket', writes('a', 300, 1000)],
  ['a large value', writes('a', 1, 1 << 20)],
])('%s whose client closed during a pause is not run', async (_, commands) => {
  const [client, witness] = [await lone.connect(), await lone.connect()];
  await Promise.all([client.send('PING'), witness.send('FLUSHALL')]);
  client.socket.end(encode(...commands));
  pause();
  expect(await client.read(1)).toEqual([REFUSED]);
  await waitGone(lone, 1);
  expect(await witness.send('DBSIZE')).toBe(0);
});

test('nor is the command of a connection that was made and closed during the pause', async () => {
  const send = `const s = net.connect(${lone.ports[0]}, '127.0.0.1'); s.end('INCR unseen\\r\\n', () => process.exit())`;
  // This blocks the node, so the connection waits to be accepted.
  execFileSync(process.execPath, ['-e', send]);
  pause();
  const witness = await lone.connect();
  await witness.send('PING');
  await waitGone(lone, 1);
  expect(await witness.send('GET', 'unseen')).toBe(null);
});

test('a client that comes after the pause may send and half-close', async () => {
  const witness = await lone.connect();
  await witness.send('PING');
  pause();
  await witness.send('PING');
  const client = await lone.connect();
  client.socket.end(encode(['INCR', 'after']));
  expect(await client.read(1)).toEqual([1]);
});

test('a client that has yet to sign in gets nothing run, though its close lies behind more than is read of it', async () => {
  const guarded = await startLocalResp({ size: 1, token: 'secret-token' });
  onTestFinished(() => guarded.stop());
  const client = await guarded.connect();
  await client.send('PING');
  client.socket.end(encode(['AUTH', 'secret-token'], ['INCR', 'a'], ...writes('a', 1, 300_000)));
  pause();
  expect(await client.read(1)).toEqual([REFUSED]);
});

test('a client that waits out a pause has all its commands run, once', async () => {
  const client = await lone.connect();
  await client.send('PING');
  const replies = client.pipeline(['INCR', 'patient'], ...writes('b', 300, 1000), ['INCR', 'patient']);
  pause();
  expect(await replies).toEqual([1, ...Array(300).fill('+OK'), 2]);
});

test.each(['end', 'resetAndDestroy'] as const)(
  'commands that waited for their turn before the pause are not run after %s',
  async (leave) => {
    const three = await startLocalResp();
    onTestFinished(() => three.stop());
    const [client, witness] = [await three.connect(), await three.connect(1)];
    await witness.send('SET', 'other', 'kept');
    three.wires.held = [];
    client.socket.write(encode(['SET', 'n', 1], ['INCR', 'n'], ['FLUSHDB']));
    await eventually(() => three.wires.held?.length === 2);
    client.socket[leave]();
    pause();
    three.release();
    await waitGone(three, 0);
    if (leave === 'end') expect(await client.read(3)).toEqual(['+OK', REFUSED, REFUSED]);
    expect(await witness.send('MGET', 'n', 'other')).toEqual(['1', 'kept']);
  },
);
