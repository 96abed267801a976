// Three ways to send calls: all at once, as fast as they are answered, and by the clock.
import { setTimeout as sleep } from 'node:timers/promises';
import { anyOf, type Call, type Probe } from './calls.js';
import { type Connection, type Manner, type Target, withConnections } from './connections.js';
import { Tally } from './tally.js';

/** How long replies may take after the last call is sent. */
const PATIENCE_MS = 90_000;

export interface Client extends Manner {
  calls: readonly Call[];
}

export interface Sent {
  tally: Tally;
  /** From the first call to the last reply. */
  seconds: number;
  /** For some of the writes that were served. */
  probes: Probe[];
}

class Sender {
  readonly #tally = new Tally();
  readonly #probes: Probe[] = [];
  readonly #startMs = performance.now();
  #unanswered = 0;
  #onIdle: (() => void) | undefined;

  send(connection: Connection, call: Call, isProbed: boolean, next?: () => void): void {
    const sentAtMs = performance.now();
    this.#unanswered++;
    connection.send(call, (outcome) => {
      const isServed = this.#tally.count(call, outcome, performance.now() - sentAtMs);
      if (isServed && isProbed && call.probe && typeof outcome !== 'string')
        this.#probes.push(call.probe(outcome.body));
      next?.();
      if (--this.#unanswered === 0) this.#onIdle?.();
    });
  }

  async finish(): Promise<Sent> {
    if (this.#unanswered > 0) await new Promise<void>((resolve) => (this.#onIdle = resolve));
    return { tally: this.#tally, seconds: (performance.now() - this.#startMs) / 1000, probes: this.#probes };
  }
}

/** Every client sends all its calls in the same turn. Each group is counted apart. */
export function sendAtOnce(target: Target, groups: readonly (readonly Client[])[]): Promise<Sent[]> {
  return withConnections(target, groups.flat(), PATIENCE_MS, (connections) => {
    let opened = 0;
    const sending = groups.map((clients) => {
      const sender = new Sender();
      for (const { calls } of clients) {
        const [connection, probed] = [connections[opened++], anyOf(calls)];
        for (const call of calls) sender.send(connection, call, call === probed);
      }
      return sender.finish();
    });
    return Promise.all(sending);
  });
}

export interface Steady {
  /** Sent in turn, over and over. */
  calls: readonly Call[];
  connections: number;
  seconds: number;
}

const plain = (count: number): Manner[] => Array.from({ length: count }, () => ({}));

/** Keeps `inFlight` calls unanswered for `seconds`, and then waits for their replies. */
export function sendOnReply(target: Target, steady: Steady, inFlight: number): Promise<Sent> {
  const { calls, seconds } = steady;
  return withConnections(target, plain(steady.connections), seconds * 1000 + PATIENCE_MS, (connections) => {
    const sender = new Sender();
    const endMs = performance.now() + seconds * 1000;
    let sent = 0;
    const keepBusy = (connection: Connection): void => {
      sender.send(connection, calls[sent++ % calls.length], false, () => {
        if (performance.now() < endMs && connection.isOpen) keepBusy(connection);
      });
    };
    for (let slot = 0; slot < inFlight; slot++) keepBusy(connections[slot % connections.length]);
    return sender.finish();
  });
}

/** Sends whether or not earlier calls are answered, so that a stall delays as many calls as it would in real use. */
export function sendByClock(target: Target, steady: Steady, perSecond: number): Promise<Sent> {
  const { calls, seconds } = steady;
  return withConnections(target, plain(steady.connections), seconds * 1000 + PATIENCE_MS, async (connections) => {
    const sender = new Sender();
    const startMs = performance.now();
    for (let sent = 0; sent < seconds * perSecond; sent++) {
      const earlyMs = startMs + (1000 * sent) / perSecond - performance.now();
      if (earlyMs > 0) await sleep(earlyMs);
      sender.send(connections[sent % connections.length], calls[sent % calls.length], true);
    }
    return sender.finish();
  });
}
