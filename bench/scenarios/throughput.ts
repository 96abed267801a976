import { type TestNode, withCluster } from '../../test/support/cluster.js';
import { rawRequest } from '../load.js';
import type { Scenario } from '../scenario.js';

const VALUE = 'x'.repeat(100);
const BATCHES = Array.from({ length: 100 }, (_, batch) =>
  Array.from({ length: 100 }, (_, index) => `key-${String(batch * 100 + index).padStart(16, '0')}`),
);
const READS = BATCHES.flat().map((key) => rawRequest('GET', `/v1/cache/${key}`));
const WRITES = BATCHES.flat().map((key) => rawRequest('PUT', `/v1/cache/${key}`, VALUE));
const BATCH_READS = BATCHES.map((keys) => rawRequest('POST', '/v1/cache/batch/get', JSON.stringify({ keys })));

async function fill(node: TestNode): Promise<void> {
  for (const keys of BATCHES) {
    const items = keys.map((key) => ({ key, value: VALUE }));
    const answer = await node.request('/v1/cache/batch/put', { json: { items } });
    if (answer.status !== 200 || answer.text.includes('"stored":false')) throw new Error(`not stored: ${answer.text}`);
  }
}

/** 10,000 keys of 20 bytes with values of 100, at quorum, all through the first node. */
export const throughput: Scenario = {
  name: 'throughput',
  async run(bench) {
    await withCluster({ size: 1 }, async ({ nodes: [node] }) => {
      await fill(node);
      await bench.compare('read, one node', { port: node.ports.api, requests: READS });
    });
    await withCluster({ size: 3 }, async ({ nodes: [node] }) => {
      await fill(node);
      await bench.compare('read, three nodes', { port: node.ports.api, requests: READS });
      await bench.compare('write, three nodes', { port: node.ports.api, requests: WRITES });
      await bench.compare('read 100 keys, three nodes', { port: node.ports.api, requests: BATCH_READS });
    });
  },
};
