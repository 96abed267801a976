import { ByteWriter } from '../../base/bytes.js';
import { DrainingError, ForbiddenError, InvalidError, OutcomeUnknownError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { NO_TAGS } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import type { Values } from '../../kv/service.js';
import type { Consistency } from '../../kv/types.js';
import { toHttpError } from '../../net/http/errors.js';
import { LargeReply } from '../../net/http/large-reply.js';
import type { Reply } from '../../net/http/reply.js';
import type { Handler, Request, Responder } from '../../net/http/route.js';
import { checkDeadline, withClock } from './batch-deadline.js';
import { type ChangeFlag, formatChooser } from './batch-formats.js';
import { BatchGet } from './batch-get.js';
import { acceptsMsgpack } from './batch-msgpack.js';
import { type BatchWrite, parseKeyList, parseKeys, parsePuts } from './batch-request.js';
import { consistencyOf, flagOf, keyspaceIn } from './parameters.js';

/** A guess at a result without its key. */
const RESULT_BYTES = 96;

export interface BatchOptions {
  values: Values;
  nodeId: string;
  valueBytesMax: number;
  log: Log;
}

interface WriteBatch {
  request: Request;
  keyspace: Keyspace;
  flag: ChangeFlag;
  items: BatchWrite[];
  consistency: Consistency;
  replyBytes: number;
}

/** The key's owners if it was changed. */
type Outcome = readonly string[] | Error;

export function batchHandlers({
  values,
  nodeId,
  valueBytesMax,
  log,
}: BatchOptions): Record<'get' | 'put' | 'delete', Handler> {
  const formatFor = formatChooser(nodeId);

  function change(
    request: Request,
    caller: Keyspace,
    flag: ChangeFlag,
    parse: (request: Request) => BatchWrite[],
  ): Reply | undefined {
    const consistency = consistencyOf(request.query);
    const keyspace = keyspaceIn(request.query, caller);
    const items = parse(request);
    // The reply repeats every key. Its memory comes first, so that a refusal means that nothing was changed.
    const replyBytes = items.reduce((bytes, { key }) => bytes + RESULT_BYTES + key.length, RESULT_BYTES);
    const batch = { request, keyspace, flag, items, consistency, replyBytes };
    if (!request.ticket.tryHoldReply(replyBytes)) {
      return new LargeReply(request.ticket, replyBytes, (responder) => write(batch, responder));
    }
    write(batch, request);
    return undefined;
  }

  function write(batch: WriteBatch, responder: Responder): void {
    const { request, keyspace, items, consistency } = batch;
    if (values.draining) throw new DrainingError();
    checkDeadline(request.headers['x-cache-deadline']);
    const outcomes = items.map(({ fault }) => fault) as Outcome[];
    const indexes: number[] = [];
    for (let index = 0; index < items.length; index++) if (!items[index].fault) indexes.push(index);
    let written = 0;
    let failure: Error | undefined;
    request.ticket.addKeys(items.length);
    const writes = indexes.length === items.length ? items : indexes.map((index) => items[index]);
    values.writeMany(keyspace, writes, consistency, {
      written(at, _version, ownerIds) {
        outcomes[indexes[at]] = ownerIds;
        written++;
      },
      fail(at, error) {
        outcomes[indexes[at]] = error;
        if (error instanceof OutcomeUnknownError) failure = error;
        // A 403 would say that nothing was changed, which the other failure may leave open.
        else if (!(error instanceof InvalidError) && (!failure || failure instanceof ForbiddenError)) failure = error;
      },
      done() {
        // A client that looks only at the status must not take a batch of nothing but failures for a success.
        if (failure && written === 0) responder.fail(failure);
        else responder.respond(changeReply(batch, outcomes));
      },
    });
  }

  function changeReply({ request: { headers }, flag, items, replyBytes }: WriteBatch, outcomes: Outcome[]): Reply {
    const format = formatFor(headers);
    const out = new ByteWriter(replyBytes);
    format.opening(out, items.length);
    for (let index = 0; index < items.length; index++) {
      const { key, value } = items[index];
      const outcome = outcomes[index];
      if (outcome instanceof Error) {
        const { message, code } = toHttpError(outcome, log);
        const doubt = outcome instanceof OutcomeUnknownError && { outcome: 'unknown' };
        format.failed(out, index, { key, [flag]: false, error: message, code, ...doubt });
      } else format.changed(out, index, key, flag, value ? value.length : 0, outcome);
    }
    out.bytes(format.ending);
    const reply = { status: 200, headers: format.headers, body: out.take() };
    return acceptsMsgpack(headers) ? withClock(reply) : reply;
  }

  const parseDeletes = (request: Request): BatchWrite[] =>
    parseKeys(request).map((key) => ({ key, value: null, ttlMs: 0, tags: NO_TAGS, fault: undefined }));

  return {
    get(request, caller) {
      const { query, headers, ticket } = request;
      const consistency = consistencyOf(query);
      const readBytesMax = ticket.admission.readBytesMax(valueBytesMax);
      const keys = parseKeyList(request, caller);
      const peeks = flagOf(query, 'peek');
      new BatchGet({ values, ticket, keys, consistency, peeks, format: formatFor(headers), readBytesMax }).start(
        request,
      );
      return undefined;
    },
    put: (request, caller) => change(request, caller, 'stored', (put) => parsePuts(put, valueBytesMax)),
    delete: (request, caller) => change(request, caller, 'deleted', parseDeletes),
  };
}
