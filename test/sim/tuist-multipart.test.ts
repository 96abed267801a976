import { EventEmitter } from 'node:events';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { receivePart, startUpload } from '../../src/protocols/build-tools/tuist/multipart.js';
import { ArtifactNodes, bytesOf, MIB, run } from '../support/artifact-nodes.js';

beforeEach(() => void vi.useFakeTimers({ now: 1_800_000_000_000 }));
afterEach(() => void vi.useRealTimers());

const MINUTE_MS = 60_000;
const pass = (ms: number) => vi.advanceTimersByTimeAsync(ms);

async function call(route, { artifacts }, querystring: string, bytes = Buffer.alloc(0)) {
  const pieces = [bytes];
  const req = { headers: { 'content-length': `${bytes.length}` }, complete: true, readableLength: 0 };
  const context = { querystring, req: { ...req, read: () => pieces.pop() ?? null }, res: new EventEmitter() };
  await run(route(context, { tenant: 'default', team: 'acme/app' }, artifacts));
  return context.body;
}

test('an upload lives while parts come, ends after five idle minutes, and its parts go within the hour', async () => {
  const { nodes } = new ArtifactNodes();
  const { upload_id: id } = await call(startUpload, nodes[0], 'hash=h&name=n');
  const part = (number: number) =>
    call(receivePart, nodes[number % 3], `upload_id=${id}&part_number=${number}`, bytesOf('part', MIB));
  for (const number of [1, 2]) {
    await pass(4.9 * MINUTE_MS);
    await part(number);
  }
  await pass(5.1 * MINUTE_MS);
  await expect(part(3)).rejects.toMatchObject({ status: 404 });
  const held = () => nodes.map((node) => node.store.stats().artifacts);
  expect(held()).toEqual([2, 2, 2]);
  await pass(55 * MINUTE_MS);
  expect(held()).toEqual([0, 0, 0]);
});
