// Data that a test stores once and expects to find again, and what a node says about its cluster.
import { createHash } from 'node:crypto';
import { expect } from 'vitest';
import { eventually, type TestNode } from './cluster.js';

const BATCH_SIZE = 500;

function batchesOf(count: number): string[][] {
  const keys = Array.from({ length: count }, (_, index) => `kept-${index}`);
  return Array.from({ length: Math.ceil(count / BATCH_SIZE) }, (_, index) =>
    keys.slice(index * BATCH_SIZE, (index + 1) * BATCH_SIZE),
  );
}

export async function storeValues(node: TestNode, count: number): Promise<void> {
  for (const keys of batchesOf(count)) {
    const items = keys.map((key) => ({ key, value: `value of ${key}` }));
    const answer = await node.request('/v1/cache/batch/put', { json: { items } });
    expect(answer.json.results.filter(({ stored }: { stored: boolean }) => stored)).toHaveLength(keys.length);
  }
}

export async function expectValues(node: TestNode, count: number): Promise<void> {
  for (const keys of batchesOf(count)) {
    const { results } = (await node.request('/v1/cache/batch/get', { json: { keys } })).json;
    const wrong = keys.flatMap((key, index) =>
      results[index].value === btoa(`value of ${key}`) ? [] : results[index],
    );
    expect(wrong.slice(0, 3), `${wrong.length} of ${keys.length} through ${node.id}`).toEqual([]);
  }
}

/** Every tenth is large enough to travel in several chunks. */
export function artifactOf(index: number): { path: string; body: Buffer } {
  const hash = createHash('sha1').update(String(index)).digest('hex');
  return { path: `/v8/artifacts/${hash}?slug=acme`, body: Buffer.alloc(index % 10 === 9 ? 1_500_000 : 2000, hash) };
}

export async function storeArtifact(node: TestNode, index: number): Promise<void> {
  const { path, body } = artifactOf(index);
  const answer = await node.request(path, { method: 'PUT', body });
  expect(answer.status, answer.text).toBeLessThan(300);
}

export async function storeArtifacts(node: TestNode, count: number): Promise<void> {
  for (let index = 0; index < count; index++) await storeArtifact(node, index);
}

export async function expectArtifacts(node: TestNode, count: number): Promise<void> {
  for (let index = 0; index < count; index++) {
    const { path, body } = artifactOf(index);
    const answer = await node.request(path);
    expect([answer.status, answer.body.equals(body)], `artifact ${index} through ${node.id}`).toEqual([200, true]);
  }
}

export interface MemberRow {
  ID: string;
  Address: string;
  Incarnation: number;
  phase: string;
  partitions: number;
}

export async function membersOf(node: TestNode): Promise<MemberRow[]> {
  return (await node.management('/cluster/members')).json.members;
}

/** Waits until `observer` has given up on `node`, or has removed it. */
export async function waitMissed(observer: TestNode, node: TestNode): Promise<void> {
  await eventually(
    async () => !(await membersOf(observer)).some(({ ID, phase }) => ID === node.id && phase === 'alive'),
  );
}

export async function waitRemoved(observer: TestNode, node: TestNode): Promise<void> {
  await eventually(async () => !(await membersOf(observer)).some(({ ID }) => ID === node.id));
}

/** Starts a drain, or joins the one under way, and waits until the node has left. */
export async function drain(node: TestNode): Promise<void> {
  await node.management('/drain', { method: 'POST' });
  await eventually(async () => expect((await node.management('/drain')).json).toMatchObject({ outcome: 'left' }));
}
