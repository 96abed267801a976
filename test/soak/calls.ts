// Makes each call of the paced load, times it, and decides whether a fault excuses its failure.
import { systemRuntime, within } from '../../src/base/runtime.js';
import type { TestNode } from '../support/cluster.js';
import { type Caller, TIMEOUT_MS } from './callers.js';

const OPEN_PER_CALLER_MAX = 256;

/** A fault of one node, a restart of all, or a burst. */
export type Trouble = TestNode | 'restart' | 'burst';
export type Verb = 'get' | 'set' | 'delete' | 'increment' | 'purge' | 'upload' | 'download';

/** Of one minute. */
export class Tally {
  /** Of key-value calls to a node without a fault, outside bursts. */
  readonly latenciesMs: number[] = [];
  readonly errors: string[] = [];
  errorsAtFault = 0;
  requests = 0;
  reads = 0;
  hits = 0;
  nearHits = 0;
  downloads = 0;
  artifactHits = 0;
}

export class Calls {
  tally = new Tally();
  readonly #troubledUntil = new Map<Trouble, number>();
  readonly #open = new Map<Caller, number>();

  async during<T>(trouble: Trouble, work: () => Promise<T>): Promise<T> {
    this.#troubledUntil.set(trouble, Infinity);
    const result = await work();
    this.#troubledUntil.set(trouble, performance.now());
    return result;
  }

  /** Whether it goes on, or did at any time after `since`. */
  has(trouble: Trouble, since = performance.now()): boolean {
    return (this.#troubledUntil.get(trouble) ?? -Infinity) > since;
  }

  /** One that has lost a healthy node is called all the same, so that this shows as an error. */
  mayUse(caller: Caller): boolean {
    if ((this.#open.get(caller) ?? 0) >= OPEN_PER_CALLER_MAX) return false;
    return caller.isConnected() || !this.#isAtFault(caller, performance.now());
  }

  takeTally(): Tally {
    const { tally } = this;
    this.tally = new Tally();
    return tally;
  }

  async make<T>(caller: Caller, verb: Verb, call: () => Promise<T>): Promise<T | Error> {
    const startedAt = performance.now();
    this.#open.set(caller, (this.#open.get(caller) ?? 0) + 1);
    const outcome = await within(systemRuntime, TIMEOUT_MS, call()).catch((error: Error) => error);
    const result = outcome === 'waiting' ? new Error(`no answer in ${TIMEOUT_MS} ms`) : outcome;
    this.#open.set(caller, (this.#open.get(caller) ?? 0) - 1);

    const { tally } = this;
    const isAtFault = this.#isAtFault(caller, startedAt);
    const isTimed = caller.node && verb !== 'upload' && verb !== 'download' && !this.has('burst', startedAt);
    tally.requests++;
    if (isTimed && !isAtFault) tally.latenciesMs.push(performance.now() - startedAt);
    if (!(result instanceof Error)) return result;
    if (isAtFault || this.#cannotMove(caller, verb, result, startedAt)) tally.errorsAtFault++;
    else tally.errors.push(`${verb} by ${caller.way} at ${caller.node?.id ?? 'any node'}: ${result.message}`);
    return result;
  }

  #isAtFault({ node }: Caller, since: number): boolean {
    return this.has('restart', since) || (node !== undefined && this.has(node, since));
  }

  /** The TypeScript client takes its calls away from a faulty node, but for those that are not safe to repeat. */
  #cannotMove(caller: Caller, verb: Verb, error: Error, since: number): boolean {
    const hadFault = [...this.#troubledUntil.keys()].some((trouble) => trouble !== 'burst' && this.has(trouble, since));
    if (caller.node || !hadFault) return false;
    return verb === 'increment' || ((verb === 'set' || verb === 'delete') && !caller.isRefusal(error));
  }
}
