import dns from 'node:dns';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fixedCredentials } from '../../src/artifacts/tiers/bucket/credentials/fixed.js';
import { openCredentials } from '../../src/artifacts/tiers/bucket/credentials/open.js';
import { type Runtime, systemRuntime } from '../../src/base/runtime.js';
import { readSettings } from '../../src/settings/read.js';
import { bytesOf, digestOf, nameOf, put, read } from '../support/artifact-nodes.js';
import { bucketNodes } from '../support/bucket-nodes.js';
import { eventually } from '../support/cluster.js';
import { FakeAws } from '../support/fake-aws.js';

// Every name leads to loopback.
const { lookup } = dns;
vi.spyOn(dns, 'lookup').mockImplementation(((_name: string, ...rest: unknown[]) =>
  Reflect.apply(lookup, dns, ['127.0.0.1', ...rest])) as typeof lookup);

test.each([
  ['my-bucket.s3.eu-west-1.amazonaws.com', '/shoal', 'shoal/', 'eu-west-1'],
  ['my-bucket.s3.eu-west-1.amazonaws.com', '', '', 'eu-west-1'],
  ['alias.test', '/ci/shoal', 'ci/shoal/', 'us-west-2'],
  ['s3.eu-west-1.amazonaws.com', '/my-bucket/shoal', 'shoal/', 'eu-west-1'],
  ['looks-virtual.s3.test', '/my-bucket', '', 'us-west-2'],
])('at %s%s an artifact is uploaded, read back, and removed by a purge', async (host, path, prefix, region) => {
  const aws = await new FakeAws().start();
  onTestFinished(() => aws.stop());
  aws.region = region;
  const { AccessKeyId, SecretAccessKey, Token } = aws.issue();
  const keys = { AWS_ACCESS_KEY_ID: AccessKeyId, AWS_SECRET_ACCESS_KEY: SecretAccessKey, AWS_SESSION_TOKEN: Token };
  const env = { ...aws.env(), ...keys, AWS_REGION: 'us-west-2' };
  const url = readSettings({ bucketUrl: `http://${host}:${aws.port}${path}` }, {}).settings.bucketUrl as string;
  async function emptyNode() {
    const log = { debug() {}, info() {}, warn() {}, error() {} };
    const [node] = bucketNodes({ url, ...(await openCredentials(url, env, systemRuntime, log)) });
    onTestFinished(node.kill);
    return node;
  }
  const [writer, reader] = [await emptyNode(), await emptyNode()];
  const bytes = bytesOf('a', 1000);
  await put(writer, 'a', bytes);
  await eventually(() => writer.stats().queued === 0);
  expect(await read(reader, 'a')).toBe(digestOf(bytes));

  const { tenant, kind, team } = nameOf('a');
  await writer.artifacts.purge(tenant, kind, team);
  await eventually(() => writer.stats().purges === 1);
  expect([...aws.objects.keys()]).toEqual([expect.stringMatching(new RegExp(`^${prefix}v1/.*/purge$`))]);
  expect(writer.warnings).toEqual([]);
});

test.each([
  ['https://my.bucket.s3.eu-west-1.amazonaws.com/shoal', 'https://s3.eu-west-1.amazonaws.com/my.bucket/shoal'],
  ['https://a.s3.b.s3.dualstack.us-east-2.amazonaws.com', 'https://s3.dualstack.us-east-2.amazonaws.com/a.s3.b'],
  ['https://my.bucket.s3.amazonaws.com/shoal/', 'https://s3.amazonaws.com/my.bucket/shoal'],
  ['https://s3.eu-west-1.amazonaws.com/my.bucket/shoal', undefined],
  ['https://my-bucket.s3.eu-west-1.amazonaws.com/shoal', undefined],
  ['https://bucket.vpce-1a2b.s3.us-east-2.vpce.amazonaws.com/my-bucket', undefined],
  ['https://minio.eu.s3.example.test/my-bucket', undefined],
])("only a bucket whose dots Amazon's certificate cannot cover moves into the path: %s", (bucketUrl, moved) => {
  expect(readSettings({ bucketUrl }, {}).settings.bucketUrl).toBe(moved ?? bucketUrl);
});

test('a purge waits for a listing that lags, and meanwhile hides the objects and reports no fault', async () => {
  const aws = await new FakeAws().start();
  onTestFinished(() => aws.stop());
  const { AccessKeyId: accessKeyId, SecretAccessKey: secretAccessKey, Token: sessionToken } = aws.issue();
  const credentials = fixedCredentials({ accessKeyId, secretAccessKey, sessionToken });
  const s3 = { url: `${aws.origin}/my-bucket`, region: aws.region, credentials };
  const runtime: Runtime = {
    ...systemRuntime,
    nowMs: () => systemRuntime.nowMs() * 50,
    after: (delayMs, action) => systemRuntime.after(delayMs / 50, action),
  };
  const [[writer], [reader]] = [bucketNodes({ ...s3, runtime }), bucketNodes(s3)];
  for (const node of [writer, reader]) onTestFinished(node.kill);
  await put(writer, 'a', bytesOf('a', 1000));
  await eventually(() => writer.stats().queued === 0);

  aws.isListingBehind = true;
  const { tenant, kind, team } = nameOf('a');
  await writer.artifacts.purge(tenant, kind, team);
  await eventually(() => aws.listings >= 4);
  expect(aws.objects.size).toBe(2);
  aws.isListingBehind = false;
  expect(await read(reader, 'a')).toBeUndefined();
  await eventually(() => writer.stats().purges === 1);
  expect([aws.objects.size, writer.stats().writeErrors, writer.warnings]).toEqual([1, 0, []]);
});
