import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { fixedCredentials } from '../../src/artifacts/tiers/bucket/credentials/fixed.js';
import { uploadOf } from '../../src/protocols/build-tools/tuist/uploads.js';
import { nameOf } from '../support/artifact-nodes.js';
import { bucketNodes } from '../support/bucket-nodes.js';

const HOUR_MS = 3600_000;

test.each([undefined, 60_000, HOUR_MS, 2 * HOUR_MS])(
  'with a maximum age of %s ms, an artifact is queued for the bucket and scratch data is not',
  async (ageMsMax) => {
    // A bucket that is down leaves in the queue whatever was put there.
    const bucket = createServer((_request, response) => response.writeHead(503).end()).listen(0, '127.0.0.1');
    await once(bucket, 'listening');
    const [node] = bucketNodes({
      url: `http://127.0.0.1:${(bucket.address() as AddressInfo).port}/bucket`,
      region: 'us-east-1',
      credentials: fixedCredentials({ accessKeyId: 'id', secretAccessKey: 'secret' }),
      ageMsMax,
    });
    onTestFinished(() => {
      node.kill();
      bucket.close();
    });
    const { artifacts } = node;

    await artifacts.put(nameOf('part'), { ...uploadOf(Buffer.from('part'), 0), ttlMs: HOUR_MS });
    expect(node.stats().queued).toBe(0);
    await artifacts.put(nameOf('whole'), uploadOf(Buffer.from('whole'), 0));
    expect(node.stats().queued).toBe(1);
  },
);
