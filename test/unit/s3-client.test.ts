// Answers that S3 and its relatives give, but that a store on loopback cannot be made to.
import { once } from 'node:events';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { Objects } from '../../src/cache/bucket/objects.js';
import { isConflict, S3Client } from '../../src/cache/bucket/s3-client.js';
import { isPassing } from '../../src/cache/bucket/s3-http.js';
import { newCounters } from '../../src/cache/bucket/stats.js';
import { systemRuntime } from '../../src/store/runtime.js';

type Answer = [status: number, body: string, headers?: Record<string, string>];

const refusal = (status: number, code: string): Answer => [status, `<Error><Code>${code}</Code></Error>`];

async function storeThat(answer: (request: IncomingMessage) => Answer) {
  const server = createServer(async (request, response) => {
    await once(request.resume(), 'end');
    const [status, body, headers] = answer(request);
    response.writeHead(status, { ...headers, 'content-length': body.length }).end(body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const client = new S3Client({
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/bucket`,
    credentials: { accessKeyId: 'id', secretAccessKey: 'key', region: 'us-east-1' },
    timeoutMs: 20_000,
    partBytes: 4,
  });
  const pausesMs: number[] = [];
  const after = (delayMs: number, action: () => void) => {
    pausesMs.push(delayMs);
    return systemRuntime.after(0, action);
  };
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const objects = new Objects(client, newCounters(), { ...systemRuntime, after }, log);
  onTestFinished(() => {
    objects.breaker.close();
    client.close();
    server.close();
  });
  async function* zeros(length: number) {
    yield Buffer.alloc(length);
  }
  async function write(length: number, expected?: string) {
    try {
      await client.put('a', length, zeros(length), expected);
      return 'written';
    } catch (error) {
      return isConflict(error) ? 'conflict' : isPassing(error) ? 'passing' : 'refused';
    }
  }
  async function list() {
    const keys: string[] = [];
    for await (const key of client.list('')) keys.push(key);
    return keys;
  }
  return { objects, pausesMs, write, list };
}

test.each([
  ['\n <CompleteMultipartUploadResult xmlns="s3"></CompleteMultipartUploadResult>', 'written'],
  ['', 'passing'],
  ['<?xml version="1.0"?>\n  ', 'passing'],
  [' <Error><Code>InternalError</Code></Error>', 'passing'],
  [' <Error xmlns="s3"><Code>SlowDown</Code></Error>', 'passing'],
  [' <Error><Code>PreconditionFailed</Code></Error>', 'conflict'],
  [' <Error><Code>InvalidPart</Code></Error>', 'refused'],
])('a multipart upload that ends in 200 and %j is %s', async (ending, outcome) => {
  let isAborted = false;
  const { write } = await storeThat(({ method, url }) => {
    isAborted ||= method === 'DELETE';
    if (method !== 'POST') return [200, '', { etag: '"part"' }];
    return [200, url?.includes('uploadId') ? ending : '<UploadId>1</UploadId>'];
  });
  expect([await write(10), isAborted]).toEqual([outcome, outcome !== 'written']);
});

test.each([
  [503, 'SlowDown', 'passing'],
  [429, 'TooManyRequests', 'passing'],
  [400, 'RequestTimeout', 'passing'],
  [409, 'OperationAborted', 'passing'],
  [409, 'ConditionalRequestConflict', 'conflict'],
  [403, 'AccessDenied', 'refused'],
])('a write that gets %i %s is %s', async (status, code, outcome) => {
  expect(await (await storeThat(() => refusal(status, code))).write(1)).toBe(outcome);
});

test.each([
  ['"now"', ['written', 'written', 'written']],
  ['now', ['conflict', 'written', 'written']],
  ['neither', ['conflict', 'passing', 'conflict']],
])('a store that wants the tag as %s takes writes as %j, and never a late one', async (wanted, outcomes) => {
  const { write } = await storeThat(({ method, headers }) => {
    if (method === 'GET') return [206, 'x', { etag: '"now"', 'content-range': 'bytes 0-0/9' }];
    return (headers['if-match'] ?? wanted) === wanted ? [200, ''] : refusal(412, 'PreconditionFailed');
  });
  for (const outcome of outcomes) {
    expect([await write(1, '"before"'), await write(1, '"now"')]).toEqual(['conflict', outcome]);
  }
});

test.each([503, 429])('a read that is slowed down with %i is tried once more, after a pause', async (status) => {
  const answers = [refusal(status, 'SlowDown'), refusal(404, 'NoSuchKey')];
  const { objects, pausesMs } = await storeThat(() => answers.shift() as Answer);
  expect(await objects.look('a')).toEqual({ expected: null });
  expect(pausesMs.map((pauseMs) => pauseMs >= 50)).toEqual([true]);
});

test('archived objects are misses that can be replaced, and no outage', async () => {
  const { objects } = await storeThat(() => refusal(403, 'InvalidObjectState'));
  for (const key of 'abcd') expect(await objects.look(key)).toEqual({ expected: undefined, isForeign: false });
  expect(objects.breaker.isAvailable).toBe(true);
});

test('a listing goes on past an empty page, and a page that is no listing is an error', async () => {
  const pages = {
    first: '<IsTruncated>true</IsTruncated><NextContinuationToken>a&#x2B;&amp;=</NextContinuationToken>',
    'a+&=': '<IsTruncated>false</IsTruncated><Contents><Key>last</Key></Contents>',
  };
  const paged = await storeThat(({ url }) => {
    const token = new URLSearchParams(url?.split('?')[1]).get('continuation-token') ?? 'first';
    return [200, `<ListBucketResult>${pages[token]}</ListBucketResult>`];
  });
  expect(await paged.list()).toEqual(['last']);
  await expect((await storeThat(() => [200, '<html></html>'])).list()).rejects.toThrow('ListBucketResult');
});
