import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { CHUNK_BYTES } from '../../src/artifacts/transfer/messages.js';
import { deleteIf, preconditionOf, putIf } from '../../src/protocols/build-tools/preconditions.js';
import { entityTag } from '../../src/protocols/build-tools/range.js';
import { uploadOf } from '../../src/protocols/build-tools/tuist/uploads.js';
import { type ArtifactNode, ArtifactNodes, bytesOf, MIB, nameOf, run } from '../support/artifact-nodes.js';

const name = nameOf('contested');
const IF_ABSENT = { 'if-none-match': '*' };

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const store = (node: ArtifactNode, headers: object, bytes: Buffer) =>
  putIf(preconditionOf(headers), node.artifacts)(name, uploadOf(bytes, {}));
const statusOf = (change: Promise<unknown>) =>
  change.then(
    () => 200,
    (error) => error.status ?? String(error),
  );

test.each([1, 2, 3])('of conditional changes that race through four nodes, one is made (seed %i)', async (seed) => {
  const { nodes } = new ArtifactNodes({ size: 4, seed });
  const racers = [...nodes, ...nodes];
  const sizeOf = (index: number) => (index % 2 === 0 ? 100 : 600_000) + index;
  async function race(headers: object): Promise<string> {
    const changes = racers.map((node, index) => statusOf(store(node, headers, bytesOf('race', sizeOf(index)))));
    const statuses = await run(Promise.all(changes));
    expect(statuses.toSorted()).toEqual([200, ...Array(7).fill(412)]);
    const found = await run(nodes[3].artifacts.stat(name));
    expect(found?.size).toBe(sizeOf(statuses.indexOf(200)));
    return entityTag(found);
  }
  const tag = await race({ 'if-match': await race(IF_ABSENT) });
  const deletions = nodes.map((node) => statusOf(deleteIf(preconditionOf({ 'if-match': tag }), node.artifacts, name)));
  expect((await run(Promise.all(deletions))).sort()).toEqual([200, 412, 412, 412]);
});

test.each([
  ['its holder', 2],
  ['its keeper', 0],
])('a lock does not outlast %s', async (_who, lost) => {
  const { nodes } = new ArtifactNodes();
  await run(nodes[2].artifacts.lock(name));
  nodes[lost].silentSinceMs = Date.now();
  expect(await run(statusOf(store(nodes[1], IF_ABSENT, Buffer.from('x'))))).toBe(200);
});

test('with every owner lost, the node that the partition is moving to keeps the lock', async () => {
  const cluster = new ArtifactNodes({ size: 4 });
  [cluster.owners, cluster.newcomers] = [[], [0, 1]];
  const racers = cluster.nodes.map((node) => statusOf(store(node, IF_ABSENT, Buffer.from('x'))));
  expect((await run(Promise.all(racers))).sort()).toEqual([200, 412, 412, 412]);
});

test('a change gives up on a lock that stays held', async () => {
  const { nodes } = new ArtifactNodes();
  await run(nodes[2].artifacts.lock(name));
  await expect(run(store(nodes[1], IF_ABSENT, Buffer.from('x')))).rejects.toThrow('took too long');
  expect(await run(nodes[1].artifacts.stat(name))).toBeUndefined();
});

test('an upload whose client has left stops waiting for the lock', async () => {
  const { nodes } = new ArtifactNodes();
  await run(nodes[2].artifacts.lock(name));
  const leaving = new AbortController();
  setTimeout(() => leaving.abort(new Error('left')), 1000);
  const upload = { ...uploadOf(Buffer.from('x'), {}), signal: leaving.signal };
  await expect(run(putIf(preconditionOf(IF_ABSENT), nodes[1].artifacts)(name, upload), 2000)).rejects.toThrow('left');
});

test('a lock that was granted too late for its caller is given back', async () => {
  const { nodes } = new ArtifactNodes();
  nodes[0].lagMs = 4000;
  const leaving = new AbortController();
  const late = nodes[1].artifacts.lock(name, leaving.signal);
  leaving.abort(new Error('left'));
  setTimeout(() => Object.assign(nodes[0], { lagMs: 0 }), 2500);
  await expect(run(late)).rejects.toThrow('left');
  expect(await run(statusOf(store(nodes[2], IF_ABSENT, Buffer.from('x'))), 2000)).toBe(200);
});

test('an upload does not hold the lock while it waits for the room of one that wants the lock', async () => {
  const { nodes } = new ArtifactNodes({ maxBytes: 6 * MIB });
  const putIfAbsent = putIf(preconditionOf(IF_ABSENT), nodes[1].artifacts);
  async function* slowly(bytes: Buffer, pauseMs: number) {
    await new Promise((resolve) => setTimeout(resolve, pauseMs));
    yield bytes;
  }
  const sized = putIfAbsent(name, { body: slowly(Buffer.alloc(MIB), 2000), size: MIB, meta: () => ({}) });
  // Only its last chunk needs more than it can borrow.
  const unsized = putIfAbsent(name, {
    body: slowly(Buffer.alloc(4 * CHUNK_BYTES + 1), 500),
    size: undefined,
    meta: () => ({}),
  });
  expect(await run(Promise.all([sized, unsized].map(statusOf)), 5000)).toEqual([200, 412]);
});

test('an owner of the first release is not asked for a lock', async () => {
  const cluster = new ArtifactNodes();
  const [old, ...others] = cluster.nodes;
  old.protocol = 1;
  const asked = vi.fn();
  cluster.override(old, 'artifact.lock', asked);
  const statuses = await run(Promise.all(others.map((node) => statusOf(store(node, IF_ABSENT, Buffer.from('x'))))));
  expect([statuses.sort(), asked.mock.calls]).toEqual([[200, 412], []]);
});
