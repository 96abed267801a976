import { Packr, Unpackr } from 'msgpackr';
import { Call } from './call.js';
import { setImmediate } from './clock.js';
import type { Endpoint } from './endpoint.js';
import { badReply, type ErrorCode, errorOf, ShoalError } from './errors.js';
import type { Monitor } from './monitor.js';
import { isCacheFault } from './outage.js';
import { mayUndoUpdate, pause, type Transport } from './transport.js';

const BATCH_ITEMS_MAX = 1000;
const BATCH_BYTES_MAX = 512 * 1024;
const HEADERS = { 'content-type': 'application/msgpack', accept: 'application/msgpack', prefer: 'return=minimal' };
/** The near cache names a write by its version and origin. */
const NEAR_HEADERS = { ...HEADERS, prefer: 'return=minimal, origin' };
/** Statuses that one item can bring on its whole batch. */
const SPLIT_STATUSES = [400, 413, 500];

const packr = new Packr({ useRecords: false, encodeUndefinedAsNil: true });
const unpackr = new Unpackr({ useRecords: false, int64AsType: 'number', structuredClone: false });

export type BatchKind = 'get' | 'put' | 'delete';

export interface PutItem {
  key: string;
  value: Buffer | string;
  ttl_ms?: number;
  tags?: string[];
}

export interface Result {
  found?: boolean;
  value?: Buffer;
  /** From the near cache: a short value, already decoded as UTF-8. */
  text?: string;
  version?: number;
  origin?: string;
  ttl_ms?: number;
  tags?: string[];
  type?: 'hash';
  error?: string;
  code?: ErrorCode;
  outcome?: 'unknown';
}

export class BatchCall<T = unknown> extends Call<T> {
  constructor(
    timeoutMs: number,
    signal: AbortSignal | undefined,
    monitor: Monitor | undefined,
    readonly kind: BatchKind,
    readonly key: string,
    /** What a put sends. The others send the key. */
    readonly item: PutItem | undefined,
    readonly interpret: (result: Result, key: string) => T,
  ) {
    super(timeoutMs, signal, monitor);
  }
}

/** A read that is a miss if the cache fails. */
export class OpenRead<T> extends BatchCall<T> {
  protected override failOpen(error: unknown): boolean {
    if (!isCacheFault(error)) return false;
    this.monitor?.read(false);
    this.resolve(this.interpret({ found: false }, this.key));
    return true;
  }
}

/** Sends what one turn of the event loop asked for, as one request of each kind, or one to each of a few owners. */
export class Batcher {
  private queues: Record<BatchKind, BatchCall[]> | undefined;

  constructor(
    private readonly transport: Transport,
    /** Told of each call when no request carries it any more. */
    private readonly onDone: (key: string) => void,
    /** Gets the result of every read. */
    private readonly near: { offer(key: string, result: Result): void } | undefined,
  ) {}

  /** Calls for one key that are added one after the other stay in one batch, and so in order. */
  add(call: BatchCall): void {
    if (this.queues === undefined) {
      const queues = { get: [], put: [], delete: [] };
      this.queues = queues;
      setImmediate(() => {
        this.queues = undefined;
        for (const calls of Object.values(queues)) this.flush(calls);
      });
    }
    this.queues[call.kind].push(call);
  }

  private flush(calls: BatchCall[]): void {
    for (let start = 0, end = 0; start < calls.length; start = end) {
      for (let bytes = 0; end < calls.length; end++) {
        const { key, item } = calls[end];
        bytes += key.length + (item?.value.length ?? 0);
        const full = end - start >= BATCH_ITEMS_MAX || bytes > BATCH_BYTES_MAX;
        if (full && end > start && !(item && key === calls[end - 1].key)) break;
      }
      for (const [endpoint, part] of this.transport.balancer.divide(calls.slice(start, end)))
        void this.run(part, endpoint);
    }
  }

  private async run(calls: BatchCall[], endpoint: Endpoint): Promise<void> {
    try {
      await this.deliver(calls, endpoint);
    } catch (error) {
      for (const call of calls) call.fail(error);
    }
    for (const call of calls) this.onDone(call.key);
  }

  private async deliver(batch: BatchCall[], first?: Endpoint): Promise<void> {
    const { kind } = batch[0];
    const path = `/v1/cache/batch/${kind}`;
    const near = kind === 'get' ? this.near : undefined;
    for (let retries = 0, endpoint = first; ; endpoint = undefined) {
      const calls = batch.filter((call) => !call.settled);
      if (calls.length === 0) return;
      const fields = kind === 'put' ? { items: calls.map(({ item }) => item) } : { keys: calls.map(({ key }) => key) };
      const request = { method: 'POST', path, headers: near ? NEAR_HEADERS : HEADERS, body: packr.pack(fields) };
      const answer = await this.transport.send(request, kind === 'get' ? 'read' : 'write', calls, endpoint);
      if (answer === undefined) continue;
      if (calls.length > 1 && SPLIT_STATUSES.includes(answer.status)) {
        await this.deliver(calls.slice(0, calls.length >> 1));
        return this.deliver(calls.slice(calls.length >> 1));
      }
      if (answer.status !== 200) {
        const error = errorOf(answer);
        for (const call of calls) call.fail(error);
        return;
      }
      const results = resultsIn(answer.body, calls.length);
      for (let at = 0; near && at < calls.length; at++) near.offer(calls[at].key, results[at]);
      for (let at = 0; at < calls.length; at++) settle(calls[at], results[at]);
      if (calls.every((call) => call.settled)) return;
      await pause(retries++);
    }
  }
}

function resultsIn(body: Buffer, count: number): Result[] {
  let cause: unknown;
  try {
    const { results } = unpackr.unpack(body);
    if (Array.isArray(results) && results.length === count) return results;
  } catch (error) {
    cause = error;
  }
  throw badReply(cause);
}

/** Leaves a call open if another try may do. */
function settle(call: BatchCall, result: Result): void {
  const { code } = result;
  try {
    if (code === undefined) {
      const value = call.interpret(result, call.key);
      if (call.kind === 'get' && !call.settled) call.monitor?.read(result.found === true);
      call.succeed(value);
      return;
    }
    call.setback = new ShoalError(code, result.error ?? code);
    // No earlier try can have stored a malformed item either.
    if (code === 'BAD_REQUEST') call.uncertain = false;
    if (mayUndoUpdate(result) || (code !== 'UNAVAILABLE' && code !== 'DRAINING')) call.fail(call.setback);
  } catch (error) {
    call.fail(error);
  }
}
