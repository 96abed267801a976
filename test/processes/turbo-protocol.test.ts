// Four nodes with three copies, so that every artifact also has a node that must forward.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { bytesOf, MIB } from '../support/artifact-nodes.js';
import { type Cluster, startCluster, type TestNode } from '../support/cluster.js';
import {
  at,
  CHUNKED,
  ENV,
  expectThrough,
  put,
  query,
  responseTo,
  startRequest,
  write,
} from '../support/turbo-requests.js';

let cluster: Cluster;
let nodes: TestNode[];

beforeAll(async () => {
  cluster = await startCluster({ size: 4, env: ENV });
  nodes = cluster.nodes;
});
afterAll(() => cluster?.stop());

describe('under strain', () => {
  test('50 MB uploads that together exceed the memory queue and evict, and none fails', async () => {
    const body = bytesOf('large', 50_000_000);
    const hashes = ['c0', 'c1', 'c2', 'c3'];
    const uploads = hashes.map((hash, index) => put(nodes[index % 4], hash, body, index % 2 ? CHUNKED : {}));
    expect((await Promise.all(uploads)).map(({ status }) => status)).toEqual(Array(4).fill(200));
    const entries = (await query(nodes[0], hashes)).json;
    const answers = await Promise.all(hashes.map((hash, index) => nodes[index % 4].request(at(hash))));
    expect(answers.map(({ status }) => status)).toEqual(hashes.map((hash) => (entries[hash] ? 200 : 404)));
    const hits = answers.filter(({ status }) => status === 200);
    expect(hits.length).toBeGreaterThan(0);
    for (const hit of hits) expect(hit.body.equals(body)).toBe(true);
  });

  test('downloads that their clients abandon give their memory back', async () => {
    // Were they kept open, the third would find no room.
    for (const hash of ['d0', 'd1', 'd2']) {
      expect((await put(nodes[0], hash, Buffer.alloc(50_000_000))).status).toBe(200);
      for (const node of nodes) (await responseTo(startRequest(node, 'GET', hash).end())).destroy();
    }
  });

  test('uploads and reads go on while a node is frozen', async () => {
    const body = bytesOf('frozen', 4 * MIB);
    const hashes = ['e0', 'e1', 'e2', 'e3'];
    const others = nodes.slice(0, 3);
    const uploads = hashes.map((hash) => startRequest(nodes[0], 'PUT', hash, { 'content-length': body.length }));
    await Promise.all(uploads.map((upload) => write(upload, body.subarray(0, 2 * MIB))));
    nodes[3].pause();
    try {
      const responses = await Promise.all(uploads.map((upload) => responseTo(upload.end(body.subarray(2 * MIB)))));
      expect(responses.map((response) => response.resume().statusCode)).toEqual([200, 200, 200, 200]);
      for (const hash of hashes) await expectThrough(others, hash, body);
    } finally {
      nodes[3].resume();
    }
    await cluster.waitReady();
    for (const hash of hashes) await expectThrough([nodes[3]], hash, body);
  });

  test('downloads carry on when half the nodes are killed, and uploads need no majority', async () => {
    const body = bytesOf('killed', 20 * MIB);
    const hashes = ['f0', 'f1', 'f2', 'f3'];
    const survivors = nodes.slice(0, 2);
    for (const hash of hashes) await put(nodes[0], hash, body);
    const downloads = await Promise.all(
      survivors.flatMap((node) => hashes.map((hash) => responseTo(startRequest(node, 'GET', hash).end()))),
    );
    await Promise.all(nodes.slice(2).map((node) => node.kill()));
    const received = await Promise.all(downloads.map(async (download) => Buffer.concat(await download.toArray())));
    expect(received.map((bytes) => bytes.equals(body))).toEqual(Array(8).fill(true));
    expect((await put(nodes[0], 'f4', body)).status).toBe(200);
    await expectThrough(survivors, 'f4', body);
  });

  test('none of this was logged as an error', () => {
    const errors = nodes.flatMap((node) => node.logs()).filter(({ level }) => level === 'error' || level === 50);
    expect(errors).toEqual([]);
  });
});
