import type { Result } from '../batcher.js';
import { nowMs, setImmediate, setTimeout } from '../clock.js';
import type { Endpoint } from '../endpoint.js';
import { badRequest } from '../errors.js';
import type { Monitor } from '../monitor.js';
import type { NearOptions } from '../options.js';
import { NearCache } from './cache.js';
import { dialOf } from './socket.js';
import { steadyClock } from './steady-clock.js';
import type { Runtime } from './types.js';

const BYTES_MIN = 4096;
/** A Map holds 8 million entries safely, and this is room for no more. */
const BYTES_MAX = 4 * 1024 ** 3;
/** Hits that follow each other this long let the event loop turn. */
const TURN_MS = 2;
const TAG_BYTES = 32;
/** Taken now, since an application's tests may replace it. */
const wallMs = Date.now;

type Kept = Pick<Result, 'value' | 'tags' | 'type'>;

/** The near cache on real sockets and clocks, in the terms of a batch's results. */
export class NearReads {
  private readonly nowMs = steadyClock(nowMs, wallMs);
  private readonly cache: NearCache<Kept>;
  private readAtMs = 0;
  private turn: { beganAtMs: number; ended: Promise<void> } | undefined;

  constructor(
    options: NearOptions,
    endpoints: readonly Endpoint[],
    private readonly monitor: Monitor,
  ) {
    const maxBytes = options?.maxBytes;
    if (typeof maxBytes !== 'number' || !(maxBytes >= BYTES_MIN && maxBytes <= BYTES_MAX)) {
      throw badRequest(`near.maxBytes must be a number of bytes from ${BYTES_MIN} to ${BYTES_MAX}`);
    }
    const runtime: Runtime = {
      nowMs: this.nowMs,
      after: (delayMs, action) => setTimeout(action, delayMs).unref(),
      soon: (action) => void setImmediate(action),
      random: Math.random,
    };
    const dials = endpoints.map((endpoint) => dialOf(endpoint, monitor));
    this.cache = new NearCache(runtime, dials, Math.floor(maxBytes));
  }

  /** Its `value` is the cache's own, which a codec copies or parses. */
  read(key: string): Result | undefined {
    this.readAtMs = this.nowMs();
    const held = this.cache.read(key, this.readAtMs);
    if (held === undefined) return undefined;
    const { value, tags, type } = held.value;
    const result: Result = { found: true, value, version: held.version, tags: tags && [...tags], type };
    if (held.expiresAtMs !== Infinity) result.ttl_ms = Math.ceil(held.expiresAtMs - this.readAtMs);
    this.monitor.counts.nearHits++;
    return result;
  }

  /**
   * The promise for the hit that was just read. Callers that await only hits would never let the process read its
   * sockets, so every write of their keys would wait a whole grant.
   */
  deliver<T>(value: T): Promise<T> {
    this.turn ??= this.beginTurn();
    return this.readAtMs - this.turn.beganAtMs < TURN_MS ? Promise.resolve(value) : this.turn.ended.then(() => value);
  }

  offer(key: string, { found, value, version, origin, tags, type }: Result): void {
    if (!found || version === undefined || origin === undefined) return;
    const bytes = (value?.length ?? 0) + (tags?.reduce((sum, tag) => sum + TAG_BYTES + 2 * tag.length, 0) ?? 0);
    const take = (): Kept => ({ value: value && ownCopy(value), tags: tags && [...tags], type });
    this.cache.offer(key, version, origin, bytes, take, this.nowMs());
  }

  close(): void {
    this.cache.close();
  }

  private beginTurn(): NonNullable<NearReads['turn']> {
    const ended = new Promise<void>((resolve) => {
      setImmediate(() => {
        this.turn = undefined;
        resolve();
      });
    });
    return { beganAtMs: this.readAtMs, ended };
  }
}

/** A slice would keep its whole reply alive, and a pooled buffer its slab. */
function ownCopy(bytes: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(bytes.length);
  copy.set(bytes);
  return copy;
}
