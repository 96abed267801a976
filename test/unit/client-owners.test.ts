// The client's side of /v1/partitions against the node's, with no socket between them and a clock that the test moves.
import fc from 'fast-check';
import { afterEach, beforeEach, expect, test, vi } from 'vitest';
import { UnavailableError } from '../../src/base/errors.js';
import { PARTITION_COUNT, partitionOf, valueId } from '../../src/base/ids.js';
import { Owners } from '../../src/client/owners.js';
import { PartitionTable } from '../../src/client/partition-table.js';
import { partitionsHandler } from '../../src/protocols/rest/partitions.js';

const NODES = ['a', 'nœud,b', 'c'];
const KEYS = Array.from({ length: 30 }, (_, index) => `key-${index}`);
let view: number | undefined;
let nowMs: number;

/** One copy of each partition, and each view moves them all on by one node. */
const ownerOf = (partition: number) => NODES[(partition + (view ?? 0)) % NODES.length];
const ownersOfKeys = () => KEYS.map((key) => ownerOf(partitionOf(valueId('default', key), PARTITION_COUNT)));
const partitions = { count: PARTITION_COUNT, viewId: () => view?.toString(), ownerIds: (at) => [ownerOf(at)] };
const handlers = new Map(NODES.map((id) => [id, partitionsHandler(partitions, id)]));

function ask(nodeId: string, headers = {}, tenant = 'default') {
  const reply = handlers.get(nodeId)({ headers }, { tenant });
  const name = reply.headers[reply.headers.indexOf('X-Cache-Node') + 1];
  return {
    status: reply.status,
    headers: { etag: `"${reply.version}"`, 'x-cache-node': name },
    body: Buffer.from(reply.body),
  };
}

function setUp() {
  const endpoints = NODES.map((nodeId) => ({
    nodeId,
    statuses: [] as number[],
    answer: undefined as object | undefined,
    send({ headers }) {
      const answer = this.answer ?? ask(this.nodeId, headers);
      this.statuses.push(answer.status);
      return { result: Promise.resolve(answer) };
    },
  }));
  const owners = new Owners(endpoints, 1000);
  return {
    endpoints,
    chosen: () => KEYS.map((key) => NODES[endpoints.indexOf(owners.choose(key, endpoints, 0))]),
    async serveAfter(ms: number) {
      nowMs += ms;
      for (const endpoint of endpoints) {
        owners.served(endpoint);
        owners.served(endpoint);
        await new Promise(setImmediate);
      }
    },
  };
}

beforeEach(() => {
  [view, nowMs] = [1, 0];
  vi.spyOn(performance, 'now').mockImplementation(() => nowMs);
});
afterEach(() => void vi.restoreAllMocks());

test('the client finds the partition that the node does, for any tenant and key', () => {
  const own = Array.from({ length: PARTITION_COUNT }, (_, at) => at);
  const tenants = fc.constantFrom('default', 'shop', 'é');
  const tableOf = (tenant: string) =>
    PartitionTable.parse(
      Buffer.from(JSON.stringify({ tenant, nodes: [], groups: own.map(() => []), partitions: own })),
    );
  fc.assert(
    fc.property(tenants, fc.string({ unit: 'binary' }), (tenant, key) => {
      expect(tableOf(tenant).groupOf(key)).toBe(partitionOf(valueId(tenant, key), PARTITION_COUNT));
    }),
  );
});

test.each([
  'null',
  '[]',
  '{"tenant":"a","nodes":[],"groups":[[0]],"partitions":[]}',
  '{"tenant":"a","nodes":[],"groups":[[0]],"partitions":[0,0,0]}',
  '{"tenant":"a","nodes":[],"groups":[[0]],"partitions":[1]}',
  '{"tenant":"a","nodes":[],"groups":[null],"partitions":[0]}',
])('%s is no table', (text) => {
  expect(PartitionTable.parse(Buffer.from(text))).toBeUndefined();
});

test("a node has no table before its first view, and no tenant's ETag stands for another's", () => {
  const held = { 'if-none-match': ask('a').headers.etag };
  expect([ask('c', held).status, ask('c', held, 'shop').status]).toEqual([304, 200]);
  view = undefined;
  expect(() => ask('a')).toThrow(UnavailableError);
});

test('each URL is asked every five seconds, and the table is sent only when it has changed', async () => {
  const { endpoints, chosen, serveAfter } = setUp();
  expect(new Set(chosen())).toEqual(new Set(['a']));
  await serveAfter(0);
  const first = ownersOfKeys();
  view = 2;
  await serveAfter(4999);
  expect(chosen()).toEqual(first);
  await serveAfter(1);
  expect(chosen()).toEqual(ownersOfKeys());
  await serveAfter(5000);
  expect(endpoints.map(({ statuses }) => statuses.join())).toEqual(['200,200,304', '304,304,304', '304,304,304']);
});

test('a URL that changes its node takes every key, until it has stayed the same for a while', async () => {
  const { endpoints, chosen, serveAfter } = setUp();
  await serveAfter(0);
  for (const nodeId of ['c', 'a', 'a', 'c', 'a', 'a', 'a', 'a', 'a', 'a']) {
    endpoints[0].nodeId = nodeId;
    await serveAfter(5000);
    expect(new Set(chosen())).toEqual(new Set(['a']));
  }
  await serveAfter(5000);
  expect(chosen()).toEqual(ownersOfKeys());
});

test('a failure keeps what is known, while a refusal drops it and is not asked about for five minutes', async () => {
  const { endpoints, chosen, serveAfter } = setUp();
  await serveAfter(0);
  for (const answer of [{ error: new Error('reset'), sent: true }, { status: 503 }]) {
    endpoints[0].answer = answer;
    await serveAfter(5000);
    expect(chosen()).toEqual(ownersOfKeys());
  }
  endpoints[0].answer = { status: 404, headers: {} };
  await serveAfter(5000);
  expect(new Set(chosen())).toEqual(new Set(['a']));
  await serveAfter(299_999);
  expect(endpoints[0].statuses).toHaveLength(4);
  await serveAfter(1);
  expect(endpoints[0].statuses).toHaveLength(5);
});
