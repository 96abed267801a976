import type { ShoalError } from './errors.js';

/** Warnings are made from what callers pass, so there could be no end of them. */
const WARNINGS_MAX = 100;

export interface ClientEvents {
  /** A call failed, or would have but for `failOpen`. */
  error: [error: ShoalError];
  /** No node works. */
  outage: [cause: ShoalError];
  /** A node works again, after an outage of that many milliseconds. */
  recovery: [outageMs: number];
  /** Each is given once. With no listener it goes to `process.emitWarning`. */
  warning: [message: string];
}

export type Listener<Event extends keyof ClientEvents> = (...values: ClientEvents[Event]) => unknown;

/** Counts since the client was made. */
export interface ClientStats {
  hits: number;
  /** Those of the hits that the near cache answered. */
  nearHits: number;
  misses: number;
  /** Runs of a loader. */
  loads: number;
  errors: number;
  outages: number;
}

/** What the client tells the application. Unlike an EventEmitter it never throws, with or without listeners. */
export class Monitor {
  readonly counts: ClientStats = { hits: 0, nearHits: 0, misses: 0, loads: 0, errors: 0, outages: 0 };
  private readonly listeners = new Map<string, readonly Listener<never>[]>();
  private readonly warned = new Set<string>();

  on<Event extends keyof ClientEvents>(event: Event, listener: Listener<Event>): void {
    this.listeners.set(event, [...(this.listeners.get(event) ?? []), listener]);
  }

  off<Event extends keyof ClientEvents>(event: Event, listener: Listener<Event>): void {
    this.listeners.set(event, this.listeners.get(event)?.filter((other) => other !== listener) ?? []);
  }

  read(found: boolean): void {
    if (found) this.counts.hits++;
    else this.counts.misses++;
  }

  error(error: ShoalError): void {
    this.counts.errors++;
    this.emit('error', error);
  }

  outage(cause: ShoalError): void {
    this.counts.outages++;
    this.emit('outage', cause);
  }

  recovery(outageMs: number): void {
    this.emit('recovery', outageMs);
  }

  /** Once for each `topic`. */
  warn(message: string, topic = message): void {
    if (this.warned.has(topic) || this.warned.size >= WARNINGS_MAX) return;
    this.warned.add(topic);
    if (this.listeners.get('warning')?.length) this.emit('warning', message);
    else process.emitWarning(message, 'ShoalWarning');
  }

  private emit<Event extends keyof ClientEvents>(event: Event, ...values: ClientEvents[Event]): void {
    for (const listener of this.listeners.get(event) ?? []) {
      const run = async (): Promise<unknown> => (listener as Listener<Event>)(...values);
      run().catch((error) => this.warn(`a listener for "${event}" threw: ${error}`, `listener ${event}`));
    }
  }
}
