// Answers that S3 and its relatives give, but that a store on loopback cannot be made to.
import { once } from 'node:events';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Readable } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { fixedCredentials } from '../../src/artifacts/tiers/bucket/credentials/fixed.js';
import {
  BLOCK_BYTES,
  encodeHeader,
  encodeObject,
  objectKeyOf,
  STORED_BLOCK_BYTES,
} from '../../src/artifacts/tiers/bucket/object-format.js';
import { Objects } from '../../src/artifacts/tiers/bucket/objects.js';
import { isConflict, S3Client } from '../../src/artifacts/tiers/bucket/s3-client.js';
import { isPassing } from '../../src/artifacts/tiers/bucket/s3-http.js';
import { newCounters } from '../../src/artifacts/tiers/bucket/stats.js';
import type { Found } from '../../src/artifacts/transfer/bucket/reader.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { bytesOf, digestOf, nameOf } from '../support/artifact-nodes.js';

type Answer = [status: number, body: string, headers?: Record<string, string>];

const refusal = (status: number, code: string): Answer => [status, `<Error><Code>${code}</Code></Error>`];

/** If `answer` gives nothing, the response is left to it. */
async function storeThat(answer: (request: IncomingMessage, response: ServerResponse) => Answer | undefined) {
  const server = createServer(async (request, response) => {
    await new Promise((resolve) => request.resume().on('end', resolve));
    const given = answer(request, response);
    if (!given) return;
    const [status, body, headers] = given;
    response.writeHead(status, { ...headers, 'content-length': body.length }).end(body);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const client = new S3Client({
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/bucket`,
    region: 'us-east-1',
    credentials: fixedCredentials({ accessKeyId: 'id', secretAccessKey: 'key' }),
    timeoutMs: 20_000,
    partBytes: 4,
  });
  const pausesMs: number[] = [];
  const after = (delayMs: number, action: () => void) => {
    pausesMs.push(delayMs);
    return systemRuntime.after(0, action);
  };
  const warnings: string[] = [];
  const log = { debug() {}, info() {}, warn: (_: object, line: string) => warnings.push(line), error() {} };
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
    for await (const key of client.list('', 'last')) keys.push(key);
    return keys;
  }
  return { client, objects, pausesMs, warnings, write, list };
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

test.each([400, 501])('a store that refuses conditions with %i NotImplemented is written without', async (status) => {
  const { write } = await storeThat(({ method, url, headers }) => {
    if (headers['if-match']) return refusal(status, 'NotImplemented');
    const xml = url?.includes('uploadId') ? '<CompleteMultipartUploadResult/>' : '<UploadId>1</UploadId>';
    return [200, method === 'POST' ? xml : ''];
  });
  const length = status === 400 ? 10 : 1;
  expect([await write(length, '"a"'), await write(10, '"a"'), await write(1, '"a"')]).toEqual([
    'conflict',
    'written',
    'written',
  ]);
});

test.each([503, 429])('a read that is slowed down with %i is tried once more, after a pause', async (status) => {
  const answers = [refusal(status, 'SlowDown'), refusal(404, 'NoSuchKey')];
  const { objects, pausesMs } = await storeThat(() => answers.shift() as Answer);
  expect(await objects.look('a')).toEqual({ expected: null });
  expect(pausesMs.map((pauseMs) => pauseMs >= 50)).toEqual([true]);
});

test('a download goes on through any number of cuts and slowdowns, while it gets further', async () => {
  const bytes = bytesOf('a', 6 * BLOCK_BYTES);
  const name = nameOf('a');
  const header = encodeHeader({ ...name, type: 'artifact', version: 1, storedAtMs: 1, size: bytes.length, meta: null });
  const parts: Buffer[] = [];
  for await (const part of encodeObject(header, bytes.length, Readable.from([bytes]))) parts.push(Buffer.from(part));
  const object = Buffer.concat(parts);
  let cut = () => {};
  let isSlowedDown = false;
  const { objects, pausesMs } = await storeThat(({ headers }, response) => {
    const [start, last] = (headers.range ?? '').slice('bytes='.length).split('-').map(Number);
    isSlowedDown = start > 0 && !isSlowedDown;
    if (isSlowedDown) return refusal(503, 'SlowDown');
    const range = `bytes ${start}-${last}/${object.length}`;
    response.writeHead(206, { etag: '"a"', 'content-range': range, 'content-length': last + 1 - start });
    if (last - start < STORED_BLOCK_BYTES) return void response.end(object.subarray(start, last + 1));
    response.write(object.subarray(start, start + STORED_BLOCK_BYTES));
    cut = () => response.destroy();
    return undefined;
  });
  const chunks: Buffer[] = [];
  for await (const chunk of objects.read((await objects.look(objectKeyOf(name))) as Found, 0, bytes.length)) {
    chunks.push(Buffer.from(chunk));
    cut();
  }
  expect(digestOf(Buffer.concat(chunks))).toBe(digestOf(bytes));
  expect([pausesMs.length, objects.breaker.isAvailable]).toEqual([6, true]);
});

test("a file that cannot be read for an upload is no failure of the bucket's", async () => {
  const { client } = await storeThat(() => [200, '']);
  const failure = Object.assign(new Error('i/o error'), { code: 'EIO' });
  async function* chunks() {
    yield Buffer.alloc(1);
    throw failure;
  }
  await expect(client.put('a', 2, chunks(), undefined)).rejects.toBe(failure);
});

test('archived objects are misses that can be replaced, with no outage and only a few warnings', async () => {
  const { objects, warnings } = await storeThat(() => refusal(403, 'InvalidObjectState'));
  for (const key of 'abcdefghijklmno')
    expect(await objects.look(key)).toEqual({ expected: undefined, isForeign: false });
  expect([objects.breaker.isAvailable, warnings.length]).toEqual([true, 10]);
});

test('a listing that fails at both paths is blamed on the refusal, not on the wrong path', async () => {
  const store = await storeThat(({ url }) =>
    url?.startsWith('/?') ? refusal(403, 'AccessDenied') : refusal(404, 'NoSuchKey'),
  );
  await expect(store.list()).rejects.toThrow('403 AccessDenied');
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
  const empty = await storeThat(() => [200, '<ListBucketResult></ListBucketResult>']);
  await expect(empty.list()).rejects.toThrow('lacks an object that it holds');
  await expect((await storeThat(() => [200, '<html></html>'])).list()).rejects.toThrow('ListBucketResult');
});
