// One copy of everything, so that whatever a leaving node fails to hand over is lost.
import { once } from 'node:events';
import { request as httpRequest } from 'node:http';
import { expect, test } from 'vitest';
import { eventually, withCluster } from '../support/cluster.js';
import {
  artifactOf,
  drain,
  expectArtifacts,
  expectValues,
  membersOf,
  storeArtifact,
  storeArtifacts,
  storeValues,
  waitRemoved,
} from '../support/contents.js';
import { withLinks } from '../support/links.js';

const env = { SHOAL_REPLICATION: '1' };

test('a draining node refuses writes, serves reads and uploads, shows its progress, and loses nothing', () =>
  withLinks({ size: 3, env }, async (cluster, links) => {
    const [leaver, ...others] = cluster.nodes;
    await storeValues(leaver, 3000);
    await storeArtifacts(leaver, 30);

    // Slow links keep the drain going while the test looks at it.
    links.delayMs = 100;
    await leaver.management('/drain', { method: 'POST' });
    const [ready, write] = await Promise.all([
      leaver.management('/ready'),
      leaver.request('/v1/cache/late', { method: 'PUT', body: 'refused' }),
      expectValues(leaver, 100),
      ...[30, 31, 32, 33, 34, 35].map((index) => storeArtifact(leaver, index)),
    ]);
    expect([ready.status, ready.text]).toEqual([503, 'draining']);
    expect([write.status, write.json.code]).toEqual([503, 'DRAINING']);
    await eventually(async () => (await membersOf(others[0]))[0].phase === 'draining');
    await eventually(async () => (await leaver.management('/drain')).json.partitionsToHandOver > 0);
    await eventually(async () => (await others[0].management('/drain')).json.partitionsToFetch > 0);

    // Uploads go on through every step of the hand-over.
    links.delayMs = 0;
    let artifactCount = 36;
    while (artifactCount < 300 && !(await leaver.management('/drain')).json.outcome) {
      await storeArtifact(leaver, artifactCount++);
    }
    await drain(leaver);
    expect((await leaver.management('/drain')).json).toMatchObject({ phase: 'drained', partitionsToHandOver: 0 });
    await leaver.kill();
    for (const node of others) {
      await waitRemoved(node, leaver);
      await expectValues(node, 3000);
      await expectArtifacts(node, artifactCount);
    }
  }));

test('SIGTERM hands everything over, and an upload that ends after the hand-over is kept too', () =>
  withCluster({ size: 2, env }, async ({ nodes: [leaver, heir] }) => {
    await storeValues(leaver, 2000);
    await storeArtifacts(leaver, 19);
    const { path, body } = artifactOf(19);
    const headers = { 'content-length': body.length, expect: '100-continue' };
    const upload = httpRequest(leaver.apiUrl + path, { method: 'PUT', agent: false, headers });
    const response = once(upload, 'response');
    await once(upload, 'continue');
    upload.write(body.subarray(0, 500_000));

    const exited = leaver.terminate();
    await waitRemoved(heir, leaver);
    await eventually(() => leaver.output.includes('"msg":"drained"'));
    upload.end(body.subarray(500_000));
    expect((await response)[0].resume().statusCode).toBeLessThan(300);
    expect(await exited).toEqual({ code: 0, signal: null });
    await expectValues(heir, 2000);
    await expectArtifacts(heir, 20);
  }));
