// Batch replies are built in one piece of memory, which the next batch overwrites.
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type LocalCluster, startLocalCluster } from '../support/local-cluster.js';
import { connectRaw } from '../support/raw-http.js';
import { request } from '../support/request.js';

const keysOf = (name: string, count: number) => Array.from({ length: count }, (_, index) => `${name}-${index}`);
const storedAt = (key: string) => key.padEnd(2000, key[0]);
const valuesIn = ({ results }) => results.map(({ value }) => atob(value));
const BATCHES = { small: keysOf('s', 1), a: keysOf('a', 70), b: keysOf('b', 70), outgrown: keysOf('o', 150) };

let cluster: LocalCluster;
beforeAll(async () => {
  cluster = await startLocalCluster(1);
  const items = Object.values(BATCHES).flatMap((keys) => keys.map((key) => ({ key, value: storedAt(key) })));
  await request(cluster.url, '/v1/cache/batch/put', { json: { items } });
});
afterAll(() => cluster.stop());

async function expectRead(keys: string[], path = '/v1/cache/batch/get') {
  expect(valuesIn((await request(cluster.url, path, { json: { keys } })).json)).toEqual(keys.map(storedAt));
}

test('batches that are read together each get their own values, by the lane and through koa', async () => {
  const paths = ['/v1/cache/batch/get', '/v1/cache/batch/get/'];
  const reads = Object.values(BATCHES).flatMap((keys) => paths.map((path) => () => expectRead(keys, path)));
  for (let round = 0; round < 3; round++) await Promise.all([...reads, ...reads].map((read) => read()));
});

test('what a full socket did not take outlasts the batches of other clients', async () => {
  // More than the kernel's buffers hold.
  const count = 60;
  const body = JSON.stringify({ keys: BATCHES.a });
  const head = `POST /v1/cache/batch/get HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${body.length}\r\n`;
  const slow = await connectRaw(Number(new URL(cluster.url).port));
  slow.socket.pause();
  slow.send(`${`${head}\r\n${body}`.repeat(count - 1)}${head}Connection: close\r\n\r\n${body}`);
  for (let round = 0; round < count; round++) await expectRead(BATCHES.b);
  slow.socket.resume();
  const replies = (await slow.closed).split('HTTP/1.1 200 OK').slice(1);
  expect(replies).toHaveLength(count);
  for (const reply of replies) {
    expect(valuesIn(JSON.parse(reply.slice(reply.indexOf('\r\n\r\n'))))).toEqual(BATCHES.a.map(storedAt));
  }
});
