import type { Call } from './call.js';
import { ShoalError } from './errors.js';
import { tagsIn, timerMs, type WriteOptions, wholeMs } from './options.js';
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
  /** It was current when this many calls had begun. A later call may have followed a write, and must ask again. */
  asOf: number;
}

interface Flight {
  result: Promise<Loaded>;
  callers: number;
  abandon: AbortController;
}

/** The callers of one process share one load of a key, and the processes share one by its lease. */
export class Loads {
  private readonly flights = new Map<string, Flight>();
  private begun = 0;

  constructor(private readonly scheduler: Scheduler) {}

  getOrLoad(key: string, load: Load, options: LoadOptions): Promise<Buffer | undefined> {
    // Found out now, and not after the work of loading.
    wholeMs('ttl', options.ttl ?? 0);
    const tags = tagsIn(options);
    const leaseTtl = timerMs('leaseTtl', options.leaseTtl ?? LEASE_TTL_MS);
    // Time to outlast a holder that died, and then to load.
    return this.scheduler.compound(options, 2 * leaseTtl, (call) =>
      this.serve(call, key, load, { ttl: options.ttl, tags, leaseTtl }),
    );
  }

  private async serve(call: Call<Buffer | undefined>, key: string, load: Load, options: LoadOptions): Promise<void> {
    const place = ++this.begun;
    for (let reads = 0; !call.settled; reads++) {
      const { found, value } = await this.scheduler.batched('get', key, undefined, (result) => result, PART);
      if (reads === 0) this.scheduler.monitor.read(found === true);
      if (found) return call.succeed(value ?? Buffer.alloc(0));
      if (call.settled) return;
      const flight = this.flights.get(key) ?? this.launch(key, load, options);
      flight.callers++;
      call.onFail = () => {
        if (--flight.callers > 0) return;
        this.forget(key, flight);
        flight.abandon.abort();
      };
      const { bytes, asOf } = await flight.result.finally(() => {
        call.onFail = undefined;
      });
      if (place <= asOf) call.succeed(bytes);
    }
  }

  private launch(key: string, load: Load, options: LoadOptions): Flight {
    const abandon = new AbortController();
    const result = this.fly(key, load, options, abandon.signal).finally(() => this.forget(key, flight));
    const flight = { result, callers: 0, abandon };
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
      const answer = await this.scheduler.single(key, takeLease(key, WAIT_MS, options.leaseTtl), PART);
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
    const loaded: Loaded = { bytes: undefined, asOf: this.begun };
    let spent = false;
    try {
      signal.throwIfAborted();
      this.scheduler.monitor.counts.loads++;
      loaded.bytes = await load(signal);
      if (loaded.bytes === undefined) return loaded;
      const asOf = this.begun;
      const put = putIf(key, loaded.bytes, ifLeased(lease), options);
      const version = await this.scheduler.single(key, put, PART);
      spent = true;
      return version === undefined ? loaded : { ...loaded, asOf };
    } catch (error) {
      // The cache's trouble does not cost the caller a value that it has. The caller's own mistake is reported.
      if (loaded.bytes !== undefined && error instanceof ShoalError && error.code !== 'BAD_REQUEST') return loaded;
      throw error;
    } finally {
      if (!spent) void this.giveUp(key, lease);
    }
  }

  private async giveUp(key: string, lease: string): Promise<void> {
    try {
      await this.scheduler.single(key, giveUpLease(key, lease), PART);
    } catch {
      // It runs out by itself.
    }
  }
}
