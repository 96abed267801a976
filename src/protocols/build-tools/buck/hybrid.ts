// Both bodies of a hybrid Thrift call are a length, one struct of that length, and then the data of each entry.

import type { Context } from 'koa';
import type { BuildUsage } from '../../../artifacts/usage.js';
import type { Identity } from '../../../auth/types.js';
import type { Limiter } from '../../../base/limiter.js';
import type { Log } from '../../../base/log.js';
import { badRequest, toHttpError } from '../../../net/http/errors.js';
import { requireScope } from '../../../net/http/guard.js';
import { sendDeferred } from '../../../net/http/koa-exchange.js';
import { sendReply } from '../../../net/http/reply.js';
import { StreamedReply } from '../streamed-reply.js';
import type { Namespace } from '../types.js';
import { int32 } from './bytes.js';
import { type Entries, nameOfKey } from './entries.js';
import { checkCount, checkKey, formatHead, HEAD_BYTES_MAX } from './entry-head.js';
import { Fetch, type Hit } from './fetch.js';
import { type BodyLimits, RequestBody } from './request-body.js';
import { decode, encode } from './thrift/codec.js';
import {
  CONTAINS_RESULTS,
  FETCH_RESULTS,
  REQUEST,
  REQUEST_TYPES,
  RESPONSE,
  type ThriftRequest,
  type ThriftResponse,
} from './thrift/messages.js';
import type { Encoding } from './thrift/wire.js';

const REQUEST_KEYS_MAX = 10_000;

interface Cache {
  entries: Entries;
  usage: BuildUsage | undefined;
  limits: BodyLimits;
  longReplies: Limiter;
}

interface Call {
  identity: Identity;
  space: Namespace;
  entries: Entries;
  body: RequestBody;
  fetch: Fetch;
}

/** The struct to send, and the entries whose data follows it. */
type Answer = ThriftResponse & { hits?: Hit[] };

/** A failure is a 200 whose struct says so, unless the caller is refused or the encoding is unknown. */
export async function serveHybrid(
  context: Context,
  { entries, usage, limits, longReplies }: Cache,
  identity: Identity,
  space: Namespace,
  log: Log,
): Promise<void> {
  const encoding = context.get('x-thrift-protocol').toLowerCase() || 'compact';
  if (encoding !== 'compact' && encoding !== 'binary') throw badRequest('X-Thrift-Protocol must be compact or binary');
  const body = new RequestBody(context, limits);
  const fetch = new Fetch(entries, context, usage, longReplies);
  let type: number | undefined;
  let answer: Answer;
  try {
    try {
      const size = await body.reader.readSize('the length of the Thrift struct', HEAD_BYTES_MAX);
      const request = decode(REQUEST, await body.readMetadata(size, 'the Thrift struct'), encoding);
      type = request.type;
      answer = { wasSuccessful: true, ...(await perform(request, { identity, space, entries, body, fetch })) };
    } catch (error) {
      await body.refuse();
      const failure = toHttpError(error, log);
      if (failure.status === 403) throw failure;
      answer = { wasSuccessful: false, errorMessage: failure.message };
    }
    body.end();
    await send(context, { ...answer, type }, encoding, log);
  } finally {
    fetch.close();
  }
}

async function perform(request: ThriftRequest, call: Call): Promise<Answer> {
  const { identity, space, entries, fetch } = call;
  const isWrite = request.type === REQUEST_TYPES.store || request.type === REQUEST_TYPES.delete;
  requireScope(identity, isWrite ? 'write' : 'read');
  if (request.type === REQUEST_TYPES.store) return store(request, call);
  call.body.stopReading();
  switch (request.type) {
    case REQUEST_TYPES.fetch: {
      const [hit] = await fetch.find([nameOfKey(space, checkKey(request.fetch?.ruleKey?.hash))]);
      if (typeof hit === 'string') return { fetch: { exists: false } };
      return { fetch: { exists: true, metadata: hit.metadata }, hits: [hit] };
    }
    case REQUEST_TYPES.multiFetch: {
      const outcomes = await fetch.find(keysOf(request.multiFetch).map((key) => nameOfKey(space, key)));
      const results = outcomes.map((each) =>
        typeof each === 'string' ? { type: FETCH_RESULTS[each] } : { type: FETCH_RESULTS.hit, metadata: each.metadata },
      );
      return { multiFetch: { results }, hits: outcomes.filter((each) => typeof each !== 'string') };
    }
    case REQUEST_TYPES.contains: {
      const infos = await Promise.all(keysOf(request.contains).map((key) => entries.stat(nameOfKey(space, key))));
      return { contains: { results: infos.map((info) => ({ type: CONTAINS_RESULTS[info ? 'contains' : 'lacks'] })) } };
    }
    case REQUEST_TYPES.delete:
      await entries.delete(space, keysOf(request.delete));
      return { delete: {} };
    default:
      throw badRequest(`the request type ${request.type ?? 0} is not supported`);
  }
}

function keysOf(body: ThriftRequest['contains']): string[] {
  if (body === undefined) throw badRequest('the request lacks the struct that its type calls for');
  const { ruleKeys = [] } = body;
  checkCount(ruleKeys.length, REQUEST_KEYS_MAX, 'rule keys');
  return ruleKeys.map(({ hash }) => checkKey(hash));
}

async function store({ store, payloads }: ThriftRequest, { space, entries, body }: Call): Promise<Answer> {
  const keys = keysOf(store?.metadata);
  const { ruleKeys: _, pairs = [], md5, ...details } = store?.metadata ?? {};
  const dataBytes = payloads?.length === 1 ? payloads[0].sizeBytes : undefined;
  if (dataBytes === undefined || dataBytes < 0) throw badRequest('a store needs one payload, with its size');
  const { reader, signal } = body;
  const head = formatHead({ keys, pairs });
  await entries.store(space, { keys, head, data: reader.rest(), dataBytes, claims: { md5 }, details, signal });
  return { store: {} };
}

async function send(context: Context, { hits, ...response }: Answer, encoding: Encoding, log: Log): Promise<void> {
  const headers = ['Content-Type', 'application/x-hybrid-thrift-binary', 'X-Thrift-Protocol', encoding];
  const struct = encode(RESPONSE, { ...response, payloads: hits?.map(({ sizeBytes }) => ({ sizeBytes })) }, encoding);
  const head = Buffer.concat([int32(struct.length), struct]);
  if (hits === undefined) return sendReply(context, { status: 200, headers, body: head });
  const artifact = {
    size: hits.reduce((bytes, hit) => bytes + hit.sizeBytes, head.length),
    async *chunks(): AsyncGenerator<Uint8Array> {
      yield head;
      for (const hit of hits) yield* hit.data();
    },
    // The fetch holds what is open.
    close(): void {},
  };
  return sendDeferred(context, new StreamedReply(log, async () => ({ headers, artifact })));
}
