// The AWS SDK's own providers, against a stand-in on loopback.
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { openCredentials } from '../../src/artifacts/tiers/bucket/credentials/open.js';
import { RenewingCredentials } from '../../src/artifacts/tiers/bucket/credentials/renewing.js';
import { regionInHost } from '../../src/artifacts/tiers/bucket/endpoint.js';
import { S3Client } from '../../src/artifacts/tiers/bucket/s3-client.js';
import { type Runtime, systemRuntime } from '../../src/base/runtime.js';
import { checkConfiguration } from '../../src/cli/config-check.js';
import { eventually } from '../support/cluster.js';
import { FakeAws, type RoleKind } from '../support/fake-aws.js';

const MINUTE_MS = 60_000;
const KINDS: RoleKind[] = ['web identity', 'container', 'instance'];
const KEYS = { AWS_ACCESS_KEY_ID: 'id\n', AWS_SECRET_ACCESS_KEY: 'key' };
let aws: FakeAws;
let lines: string[];
const note = (fields: object, message: string) => void lines.push(`${message} ${JSON.stringify(fields)}`);
const log = { debug() {}, info() {}, warn: note, error: note };

/** The SDK reads some variables from the process itself. */
function environment(kind?: RoleKind, more: Record<string, string> = {}) {
  const env = { ...aws.env(kind), ...more };
  for (const [name, text] of Object.entries(env)) vi.stubEnv(name, text);
  return env;
}

beforeEach(async () => {
  aws = await new FakeAws().start();
  lines = [];
  environment();
});
afterEach(() => {
  aws.stop();
  vi.unstubAllEnvs();
});

/** Its timers fire only when the test moves it. */
function manualClock() {
  let passedMs = 0;
  const timers = new Set<{ atMs: number; action: () => void }>();
  const runtime: Runtime = {
    ...systemRuntime,
    nowMs: () => passedMs,
    wallUs: () => (Date.now() + passedMs) * 1000,
    after(delayMs, action) {
      const timer = { atMs: passedMs + delayMs, action };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
  };
  async function advance(ms: number) {
    passedMs += ms;
    for (const timer of [...timers]) if (timer.atMs <= passedMs && timers.delete(timer)) timer.action();
    await new Promise(setImmediate);
  }
  return { runtime, advance, timers };
}

async function open(env: Record<string, string>) {
  const clock = manualClock();
  const url = `${aws.origin}/my-bucket`;
  const access = await openCredentials(url, env, clock.runtime, log);
  const client = new S3Client({ url, ...access, timeoutMs: 20_000 });
  onTestFinished(() => client.close());
  const signer = async () => (await access.credentials.keys()).accessKeyId;
  const read = () => client.get('absent', 0, 1).then(() => 'miss', String);
  return { ...clock, signer, read };
}

describe.each(KINDS)('a role by %s', (kind) => {
  test('signs, is renewed ahead of its expiry with a rotated token, and at once if the bucket ends it', async () => {
    const { read, signer, advance } = await open(environment(kind));
    expect(aws.asked).toBe(0);
    expect(await Promise.all([read(), read(), read()])).toEqual(['miss', 'miss', 'miss']);
    await advance(54 * MINUTE_MS);
    expect([await signer(), aws.valid.size]).toEqual(['ID1', 1]);

    aws.rotateIdentityToken();
    await advance(2 * MINUTE_MS);
    await eventually(async () => (await signer()) === 'ID2');
    aws.valid.delete('ID1');
    expect(await read()).toBe('miss');

    await advance(1000);
    aws.valid.delete('ID2');
    expect(await read()).toContain('400 ExpiredToken');
    expect([await read(), await signer(), lines]).toEqual(['miss', 'ID3', []]);
  });

  test.each([
    [
      403,
      '<ErrorResponse><Error><Code>AccessDenied</Code><Message>hidden</Message></Error></ErrorResponse>',
      'it answered 403',
    ],
    [200, '{"SecretAccessKey": hidden', 'its answer holds no usable keys'],
  ])('that answers %i is reported with no word of the answer, and recovers', async (status, body, cause) => {
    const { read, advance } = await open(environment(kind));
    aws.providerFault = [status, body];
    const failure = await read();
    expect(failure).toContain('gives no credentials');
    // The instance's provider puts what it was told into its next request, and fails there.
    if (kind !== 'instance' || status !== 200) expect(failure).toContain(cause);
    expect([lines.length, failure + lines]).toEqual([1, expect.not.stringContaining('hidden')]);
    aws.providerFault = undefined;
    await advance(1000);
    expect(await read()).toBe('miss');
  });

  test('passes `config check`, which names it and asks nobody', async () => {
    const report = await checkConfiguration({ bucketUrl: `${aws.origin}/my-bucket` }, environment(kind));
    const credentials = expect.stringContaining(kind === 'web identity' ? 'AWS_ROLE_ARN' : kind);
    expect(report).toMatchObject({ valid: true, warnings: [], bucket: { credentials } });
    expect(aws.asked).toBe(0);
  });
});

test('a failing or silent role is asked at a bounded rate, and its old keys serve until they expire', async () => {
  const { runtime, advance, timers } = manualClock();
  const keys = { accessKeyId: 'id', secretAccessKey: 'key', expiration: new Date(Date.now() + 60 * MINUTE_MS) };
  const assume = vi
    .fn()
    .mockResolvedValueOnce(keys)
    .mockReturnValueOnce(new Promise(() => {}));
  const credentials = new RenewingCredentials(
    { name: 'it', assume: assume.mockRejectedValue(new Error('no')) },
    runtime,
    log,
  );
  await credentials.keys();
  await advance(55 * MINUTE_MS);
  for (let second = 0; second < 240; second++) {
    expect(await credentials.keys()).toBe(keys);
    await advance(1000);
  }
  await advance(2 * MINUTE_MS);
  for (let read = 0; read < 100; read++) await expect(credentials.keys()).rejects.toThrow('no');
  expect(assume.mock.calls.length).toBeLessThan(32);
  expect(lines).toEqual(['it gives no credentials: no answer within 10000 ms {}', 'it gives no credentials: no {}']);
  credentials.close();
  expect(timers.size).toBe(0);
});

test('keys win over a role, which takes over when their session token has expired', async () => {
  const { AccessKeyId, SecretAccessKey, Token } = aws.issue();
  const keys = { AWS_ACCESS_KEY_ID: AccessKeyId, AWS_SECRET_ACCESS_KEY: SecretAccessKey, AWS_SESSION_TOKEN: Token };
  const withRole = await open(environment('container', keys));
  expect([await withRole.read(), aws.asked, lines]).toEqual(['miss', 0, []]);
  aws.valid.clear();
  expect([await withRole.read(), await withRole.read()]).toEqual([expect.stringContaining('ExpiredToken'), 'miss']);

  const alone = await open({ ...aws.env(), ...keys });
  expect(lines).toEqual([expect.stringContaining('AWS_SESSION_TOKEN cannot be renewed')]);
  expect(await alone.read()).toMatch(/ExpiredToken; check .*AWS_SESSION_TOKEN/);
});

test('keys that work are not held up by a fault of the role that would follow them', async () => {
  const env = environment('web identity', { ...KEYS, AWS_SESSION_TOKEN: 'token', AWS_ROLE_ARN: '' });
  const { errors, warnings } = await checkConfiguration({ bucketUrl: `${aws.origin}/my-bucket` }, env);
  expect(errors).toEqual([]);
  expect(warnings).toContain('AWS_WEB_IDENTITY_TOKEN_FILE needs AWS_ROLE_ARN');
});

test.each<[RegExp, RoleKind | undefined, Record<string, string>]>([
  [/or a role. AWS_EC2_METADATA_DISABLED rules out/, undefined, {}],
  [/only one is set/, 'instance', { AWS_ACCESS_KEY_ID: 'hidden' }],
  [/^AWS_SESSION_TOKEN: /, undefined, { ...KEYS, AWS_SESSION_TOKEN: 'hidden\nx' }],
  [/needs AWS_ROLE_ARN/, 'web identity', { AWS_ROLE_ARN: '' }],
  [/^AWS_WEB_IDENTITY_TOKEN_FILE: .*ENOENT/, 'web identity', { AWS_WEB_IDENTITY_TOKEN_FILE: '/hidden' }],
  [/^AWS_CONTAINER_CREDENTIALS_FULL_URI: expected/, 'container', { AWS_CONTAINER_CREDENTIALS_FULL_URI: 'hidden' }],
])('a set-up that can get no keys is refused without a value: %s', async (fault, kind, more) => {
  const { errors } = await checkConfiguration({ bucketUrl: `${aws.origin}/my-bucket` }, environment(kind, more));
  expect(errors).toEqual([expect.stringMatching(fault)]);
  expect(errors[0]).not.toContain('hidden');
});

test.each([
  ['s3.eu-west-1.amazonaws.com', 'eu-west-1'],
  ['my.us-east-2.bucket.s3.eu-west-1.amazonaws.com', 'eu-west-1'],
  ['b.s3-ap-northeast-1.amazonaws.com', 'ap-northeast-1'],
  ['b.s3-fips.dualstack.us-gov-west-1.amazonaws.com', 'us-gov-west-1'],
  ['b.s3.cn-north-1.amazonaws.com.cn', 'cn-north-1'],
  ['bucket.vpce-1a2b-3c4d.s3.us-east-2.vpce.amazonaws.com', 'us-east-2'],
  ['eu-west-1.s3.amazonaws.com', undefined],
  ['minio-1.elb.eu-west-1.amazonaws.com', undefined],
  ['s3-proxy-1a2b.elb.eu-west-1.amazonaws.com', undefined],
  ['ci-123456789012.s3-accesspoint.eu-west-1.amazonaws.com', 'eu-west-1'],
  ['s3.eu-west-1.example.test', undefined],
])('the region in %s is %s', (host, region) => {
  expect(regionInHost(host)).toBe(region);
});

test('any other host is signed for the region in the variables', async () => {
  const regionOf = async (env: object) =>
    (await openCredentials(aws.origin, { ...KEYS, ...env }, systemRuntime, log)).region;
  expect(await regionOf({})).toBe('us-east-1');
  expect(await regionOf({ AWS_DEFAULT_REGION: 'b' })).toBe('b');
  expect(await regionOf({ AWS_DEFAULT_REGION: 'b', AWS_REGION: 'a' })).toBe('a');
});
