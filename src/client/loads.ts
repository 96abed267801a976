import type { Result } from './batcher.js';
import type { Call } from './call.js';
import { ShoalError } from './errors.js';
import { type CallOptions, lifeMs, tagsIn, timerMs, type WriteOptions } from './options.js';
import { isCacheFault } from './outage.js';
import { giveUpLease, ifLeased, putIf, takeLease } from './requests.js';
import { PART, type Scheduler } from './scheduler.js';

const LEASE_TTL_MS = 10_000;
/** Short, so that a hung node is soon found out. */
const WAIT_MS = 2000;

export interface LoadOptions extends WriteOptions {
  /** Milliseconds that the loader may take before another process may load too. 10,000 unless given. */
  leaseTtl?: number | undefined;
}

type Load = (signal: AbortSignal) => Promise<Buffer | undefined>;

interface Loaded {
  bytes: Buffer | undefined;
  /**
   * The value of `begun` when the bytes were known to be current. Call 1 starts a load; the key is written; call 2
   * joins that load. Call 2 must not get the older bytes, so it reads again.
   */
  asOf: number;
  /** It came from the loader, not from the cache. */
  isOwn?: boolean;
}

/** One load of a key, which several callers may wait for. */
interface Flight {
  result: Promise<Loaded>;
  callers: number;
  abandon: AbortController;
  /** This process has changed the key since the flight began, or tried to. */
  isOvertaken: boolean;
}

/** The callers of one process share one load of a key, and the processes share one by its lease. */
export class Loads {
  private readonly flights = new Map<string, Flight>();
  private begun = 0;

  constructor(private readonly scheduler: Scheduler) {
    if (scheduler.failsOpen) scheduler.onChange = (key) => this.overtake(key);
  }

  getOrLoad(key: string, load: Load, options: LoadOptions): Promise<Buffer | undefined> {
    // A bad TTL throws now, and not after the work of loading.
    lifeMs(options.ttl ?? 0);
    const tags = tagsIn(options);
    const leaseTtl = timerMs('leaseTtl', options.leaseTtl ?? LEASE_TTL_MS);
    // Half of a short time-out is kept for the loader.
    const isShort = this.scheduler.failsOpen && options.timeout !== undefined;
    const reading = isShort ? { ...PART, timeout: timerMs('timeout', options.timeout as number) / 2 } : PART;
    // Time to outlast a holder that died, and then to load.
    return this.scheduler.compound(options, 2 * leaseTtl, (call) =>
      this.serve(call, key, load, { ttl: options.ttl, tags, leaseTtl }, reading),
    );
  }

  private async serve(
    call: Call<Buffer | undefined>,
    key: string,
    load: Load,
    options: LoadOptions,
    reading: CallOptions,
  ): Promise<void> {
    const place = ++this.begun;
    for (let reads = 0; !call.settled; reads++) {
      let result: Result | undefined;
      try {
        result = await this.scheduler.batched('get', key, undefined, (read) => read, reading);
      } catch (error) {
        this.failOpen(error);
      }
      const { found, value } = result ?? {};
      if (reads === 0) this.scheduler.monitor.read(found === true);
      if (found) return call.succeed(value ?? Buffer.alloc(0));
      if (call.settled) return;
      const flight = this.flights.get(key) ?? this.launch(key, load, options, result !== undefined);
      // Without the cache nobody can say whether a load is still current, and asking again would only load again.
      const takesAnyLoad = result === undefined && !flight.isOvertaken;
      flight.callers++;
      call.onFail = () => {
        if (--flight.callers > 0) return;
        this.forget(key, flight);
        flight.abandon.abort();
      };
      const { bytes, asOf, isOwn } = await flight.result.finally(() => {
        call.onFail = undefined;
      });
      if (place <= asOf || (takesAnyLoad && isOwn)) call.succeed(bytes);
    }
  }

  /** Throws the error, unless the load may go on without the cache. */
  private failOpen(error: unknown): void {
    if (!this.scheduler.failsOpen || !isCacheFault(error)) throw error;
    this.scheduler.monitor.error(error);
  }

  private overtake(key: string | undefined): void {
    if (this.flights.size === 0) return;
    for (const flight of key === undefined ? this.flights.values() : [this.flights.get(key)]) {
      if (flight) flight.isOvertaken = true;
    }
  }

  private launch(key: string, load: Load, options: LoadOptions, hasCache: boolean): Flight {
    const abandon = new AbortController();
    const work = hasCache ? this.fly(key, load, options, abandon.signal) : this.load(load, abandon.signal);
    const result = work.finally(() => this.forget(key, flight));
    const flight = { result, callers: 0, abandon, isOvertaken: false };
    this.flights.set(key, flight);
    return flight;
  }

  private forget(key: string, flight: Flight): void {
    if (this.flights.get(key) === flight) this.flights.delete(key);
  }

  private async fly(key: string, load: Load, options: LoadOptions, signal: AbortSignal): Promise<Loaded> {
    for (;;) {
      signal.throwIfAborted();
      const asOf = this.begun;
      // Not cancelled by the signal: a lease that is granted to nobody would hold up the others until it ran out.
      const answer = await this.scheduler
        .single(key, takeLease(key, WAIT_MS, options.leaseTtl), PART)
        .catch((error) => this.failOpen(error));
      // What is loaded without a lease is never stored: a newer value may have been written meanwhile.
      if (!answer) return this.load(load, signal);
      if (answer.state === 'found') return { bytes: answer.bytes, asOf };
      if (answer.state === 'granted') return this.fill(key, answer.id, load, options, signal);
    }
  }

  private async fill(
    key: string,
    lease: string,
    load: Load,
    options: LoadOptions,
    signal: AbortSignal,
  ): Promise<Loaded> {
    let spent = false;
    try {
      const loaded = await this.load(load, signal);
      if (loaded.bytes === undefined) return loaded;
      const asOf = this.begun;
      try {
        const version = await this.scheduler.single(key, putIf(key, loaded.bytes, ifLeased(lease), options), PART);
        spent = true;
        return version === undefined ? loaded : { ...loaded, asOf };
      } catch (error) {
        if (!(error instanceof ShoalError)) throw error;
        // No refusal costs the caller a value that it has. One that will come every time deserves a warning.
        const { monitor } = this.scheduler;
        monitor.error(error);
        const { status = 500, message } = error;
        if (status < 500) monitor.warn(`getOrLoad gave a value that it could not store: ${message}`, `fill ${status}`);
        return loaded;
      }
    } finally {
      if (!spent) void this.giveUp(key, lease);
    }
  }

  private async load(load: Load, signal: AbortSignal): Promise<Loaded> {
    signal.throwIfAborted();
    const asOf = this.begun;
    this.scheduler.monitor.counts.loads++;
    return { bytes: await load(signal), asOf, isOwn: true };
  }

  private async giveUp(key: string, lease: string): Promise<void> {
    try {
      await this.scheduler.single(key, giveUpLease(key, lease), PART);
    } catch {
      // It runs out by itself.
    }
  }
}
