import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { deleteIf, preconditionOf, putIf } from '../../src/protocols/build-tools/preconditions.js';
import { entityTag } from '../../src/protocols/build-tools/range.js';
import { uploadOf } from '../../src/protocols/build-tools/tuist/uploads.js';
import { type ArtifactNode, ArtifactNodes, bytesOf, nameOf, run } from '../support/artifact-nodes.js';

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

test('a change gives up on a lock that stays held', async () => {
  const { nodes } = new ArtifactNodes();
  await run(nodes[2].artifacts.lock(name));
  await expect(run(store(nodes[1], IF_ABSENT, Buffer.from('x')))).rejects.toThrow('took too long');
  expect(await run(nodes[1].artifacts.stat(name))).toBeUndefined();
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
