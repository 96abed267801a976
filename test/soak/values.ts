// Reads, writes and purges by any caller, all in one history.
import type { WriteRecord } from '../support/history.js';
import type { Caller, NearCaller } from './callers.js';
import type { Calls } from './calls.js';
import { RollingHistory } from './rolling-history.js';
import type { Findings } from './totals.js';

const textOf = (name: string, bytes: number): string => Buffer.alloc(bytes, `${name} ${bytes};`).toString('latin1');

export class Values {
  readonly #history = new RollingHistory();
  #serial = 0;

  constructor(
    private readonly calls: Calls,
    private readonly findings: Findings,
  ) {}

  /** Gives 'near' for a hit in the caller's own memory. */
  async read(caller: Caller | NearCaller, key: string): Promise<'near' | 'hit' | 'miss' | 'failed'> {
    const nearHits = (): number => ('nearHits' in caller ? caller.nearHits() : 0);
    const [startedAt, nearHitsBefore] = [performance.now(), nearHits()];
    const reading = this.calls.make(caller, 'get', () => caller.get(key));
    // A near hit is counted at once, before another read could be.
    const isNear = nearHits() > nearHitsBefore;
    const text = await reading;
    if (text instanceof Error) return 'failed';
    const { tally } = this.calls;
    tally.reads++;
    if (typeof text !== 'string') return 'miss';
    tally.hits++;
    tally.nearHits += Number(isNear);
    this.findings.totals.add(`${caller.way} hits`);
    // A copy, since a slice would keep the whole text in the history.
    const [value] = Buffer.from(text.slice(0, 32)).toString().split(' ');
    this.#history.reads.push({ key, value, startedAt, endedAt: performance.now() });
    if (text !== textOf(value, text.length)) this.findings.fail(`damaged value: ${key} by ${caller.way}`);
    return isNear ? 'near' : 'hit';
  }

  /** Without `bytes` it deletes. True if it was acknowledged. */
  async write(caller: Caller, key: string, bytes?: number, ttlMs?: number): Promise<boolean> {
    const value = bytes ? `v${this.#serial++}` : undefined;
    const record: WriteRecord = { key, value, ttlMs, startedAt: performance.now(), ackedAt: Infinity };
    this.#history.writes.push(record);
    const result = await (value && bytes
      ? this.calls.make(caller, 'set', () => caller.set(key, textOf(value, bytes), ttlMs))
      : this.calls.make(caller, 'delete', () => caller.delete(key)));
    if (result instanceof Error) return false;
    record.ackedAt = performance.now();
    this.findings.totals.add(`${caller.way} ${value ? 'writes' : 'deletes'}`);
    return true;
  }

  async purge(caller: Caller, prefix: string): Promise<boolean> {
    const startedAt = performance.now();
    if ((await this.calls.make(caller, 'purge', () => caller.purge(prefix))) instanceof Error) return false;
    this.#history.purges.push({ prefix, startedAt, ackedAt: performance.now() });
    this.findings.totals.add('purges');
    return true;
  }

  /** Judges the reads since the last time. */
  check(): void {
    for (const violation of this.#history.checkAndForget(performance.now())) {
      this.findings.fail(`${violation.kind} read: ${JSON.stringify(violation)}`);
    }
  }
}
