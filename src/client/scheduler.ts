import { BatchCall, Batcher, type BatchKind, OpenRead, type PutItem, type Result } from './batcher.js';
import { Call } from './call.js';
import { clearInterval, setImmediate, setInterval } from './clock.js';
import type { Answer, Request } from './endpoint.js';
import { errorOf, ShoalError } from './errors.js';
import { KeyQueues } from './key-queues.js';
import { Monitor } from './monitor.js';
import { NearReads } from './near/reads.js';
import { optionsOf } from './option-names.js';
import { type CallOptions, type ClientOptions, checkKey, TIMER_MS_MAX, timerMs } from './options.js';
import { type Safety, Transport } from './transport.js';

const CALLS_MAX = 200_000;

const IS_PART = Symbol('part');
type PartOptions = CallOptions & { [IS_PART]?: true };
/** The options of a request that is part of a `compound` call. */
export const PART: PartOptions = { [IS_PART]: true };

/** A call that travels alone. */
export interface Single<T> {
  request: Request;
  safety: Safety;
  /** The statuses that `interpret` is given. Any other is an error. */
  statuses: readonly number[];
  interpret(answer: Answer): T;
}

/** Takes each call in, and sends it on: to the near cache, into a batch, or by itself. */
export class Scheduler {
  readonly monitor = new Monitor();
  /** Told of each change before it is sent: of its key, or of none for a purge. */
  onChange: ((key: string | undefined) => void) | undefined;
  private readonly transport: Transport;
  private readonly near: NearReads | undefined;
  private readonly queues: KeyQueues;
  private readonly refused: Pick<Call<unknown>, 'fail'>[] = [];
  private calls = 0;
  private closed: Promise<void> | undefined;
  private onIdle: (() => void) | undefined;

  constructor(options: ClientOptions) {
    // Later, so that a listener which is added at once hears it.
    optionsOf('ShoalClient', options, { warn: (message) => Promise.resolve().then(() => this.monitor.warn(message)) });
    this.transport = new Transport(options, this.monitor);
    if (this.transport.watchdog) this.transport.watchdog.onOutage = (error) => this.queues.failWaiting(error);
    this.near = options.near ? new NearReads(options.near, this.transport.endpoints, this.monitor) : undefined;
    const onDone = (key: string): void => {
      this.queues.leave(key);
      this.countOut();
    };
    this.queues = new KeyQueues(new Batcher(this.transport, onDone, this.near));
  }

  get failsOpen(): boolean {
    return this.transport.watchdog !== undefined;
  }

  batched<T>(
    kind: BatchKind,
    key: string,
    item: PutItem | undefined,
    interpret: (result: Result, key: string) => T,
    options: CallOptions | undefined,
  ): Promise<T> {
    try {
      checkKey(key);
      this.admit(options);
      const hit = kind === 'get' ? this.readNear(key, interpret, options) : undefined;
      if (hit) return hit;
      if (kind !== 'get') this.onChange?.(key);
      const Kind = kind === 'get' && this.failsOpen && this.monitorOf(options) ? OpenRead : BatchCall;
      const call = new Kind(
        this.timeoutMs(options),
        options?.signal,
        this.monitorOf(options),
        kind,
        key,
        item,
        interpret,
      );
      if (this.refuses(call)) return call.promise;
      this.calls++;
      this.queues.enter(key, call as BatchCall);
      return call.promise;
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /** A call without a key starts when the changes made before it have ended. */
  single<T>(key: string | undefined, single: Single<T>, options: CallOptions | undefined): Promise<T> {
    this.admit(options);
    const call = new Call<T>(this.timeoutMs(options, single.request.waitMs), options?.signal, this.monitorOf(options));
    if (single.safety !== 'read' && this.monitorOf(options)) this.onChange?.(key);
    if (this.refuses(call)) return call.promise;
    this.calls++;
    const run = (): Promise<void> => this.run(call, key, single).finally(() => this.countOut());
    if (key === undefined) {
      void this.queues.afterChanges().then(run);
      return call.promise;
    }
    // A lease that waits for a value leaves the queue at once, or it would block the write that brings the value.
    const waits = Boolean(single.request.waitMs);
    const start = (): void => {
      const ended = run();
      void (waits ? Promise.resolve() : ended).then(() => this.queues.leave(key));
    };
    this.queues.enter(key, {
      kind: 'single',
      promise: waits ? Promise.resolve() : call.promise,
      start,
      fail: (error) => call.fail(error),
    });
    return call.promise;
  }

  /** A call that takes several requests. `close` waits for it, and lets its parts through. */
  compound<T>(options: CallOptions, extraMs: number, work: (call: Call<T>) => Promise<void>): Promise<T> {
    this.admit(options);
    const call = new Call<T>(this.timeoutMs(options, extraMs), options.signal, this.monitor);
    this.calls++;
    work(call).catch((error) => call.fail(error));
    return call.promise.finally(() => this.countOut());
  }

  close(): Promise<void> {
    this.closed ??= new Promise<void>((resolve) => {
      // Retries of calls that have already failed keep no process alive. It could end before this promise settles.
      const hold = setInterval(() => {}, TIMER_MS_MAX);
      this.onIdle = () => {
        clearInterval(hold);
        this.transport.close();
        this.near?.close();
        resolve();
      };
      if (this.calls === 0) this.onIdle();
    });
    return this.closed;
  }

  private readNear<T>(
    key: string,
    interpret: (result: Result, key: string) => T,
    options: CallOptions | undefined,
  ): Promise<T> | undefined {
    if (this.near === undefined || options?.signal?.aborted) return undefined;
    // A read must see the changes that this client began before it.
    if (this.queues.hasChange(key)) return undefined;
    if (options?.timeout !== undefined) this.timeoutMs(options);
    const result = this.near.read(key);
    if (result === undefined) return undefined;
    this.monitorOf(options)?.read(true);
    return this.near.deliver(interpret(result, key));
  }

  /** `extraMs` is what the call may rightly take beyond the client's time-out. */
  private timeoutMs(options: CallOptions | undefined, extraMs = 0): number {
    if (options?.timeout !== undefined) return timerMs('timeout', options.timeout);
    return Math.min(this.transport.timeoutMs + extraMs, TIMER_MS_MAX);
  }

  private monitorOf(options: PartOptions | undefined): Monitor | undefined {
    return options?.[IS_PART] ? undefined : this.monitor;
  }

  private admit(options: PartOptions | undefined): void {
    if (options?.[IS_PART]) return;
    if (this.closed) throw new ShoalError('CLOSED', 'the client is closed');
    if (this.calls >= CALLS_MAX) throw new ShoalError('OVERLOADED', `${CALLS_MAX} calls are already waiting`);
  }

  /**
   * In an outage, fails the call, but only in the next turn of the event loop. If it failed at once, a caller that
   * retries in a loop would keep the probes from running, and the callers of one key would not share a load.
   */
  private refuses(call: Pick<Call<unknown>, 'fail'>): boolean {
    const { refusal } = this.transport;
    if (refusal === undefined) return false;
    if (this.refused.push(call) > 1) return true;
    setImmediate(() => {
      for (const each of this.refused.splice(0)) each.fail(refusal);
    });
    return true;
  }

  private countOut(): void {
    if (--this.calls === 0) this.onIdle?.();
  }

  private async run<T>(
    call: Call<T>,
    key: string | undefined,
    { request, safety, statuses, interpret }: Single<T>,
  ): Promise<void> {
    try {
      const answer = await this.transport.send(request, safety, [call], this.transport.balancer.choose(key));
      if (answer === undefined) return;
      if (!statuses.includes(answer.status)) throw errorOf(answer);
      call.succeed(interpret(answer));
    } catch (error) {
      call.fail(error);
    }
  }
}
