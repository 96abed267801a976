import dns from 'node:dns';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openCredentials } from '../../src/artifacts/tiers/bucket/credentials/open.js';
import { systemRuntime } from '../../src/base/runtime.js';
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
