import type { Result } from '../batcher.js';
import { nowMs, setImmediate, setTimeout } from '../clock.js';
import type { Endpoint } from '../endpoint.js';
import { badRequest } from '../errors.js';
import type { Monitor } from '../monitor.js';
import type { NearOptions } from '../options.js';
import { NearCache } from './cache.js';
import { dialOf } from './socket.js';
import type { Runtime } from './types.js';

const BYTES_MIN = 4096;
/** A Map holds 8 million entries safely, and this is room for no more. */
const BYTES_MAX = 4 * 1024 ** 3;
/** Hits that follow each other this long let the event loop turn. */
const TURN_MS = 2;
const TAG_BYTES = 32;
/** Such a value is kept as text too, since decoding it would be a third of a hit's cost. */
const SHORT_BYTES_MAX = 512;
/** Taken now, since an application's tests may replace it. */
const wallMs = Date.now;

/** The near cache on real sockets and clocks, in the terms of a batch's results. */
export class NearReads {
  private readonly cache: NearCache<Result>;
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
      nowMs,
      wallMs,
      after: (delayMs, action) => setTimeout(action, delayMs).unref(),
      soon: (action) => void setImmediate(action),
      random: Math.random,
    };
    const dials = endpoints.map((endpoint) => dialOf(endpoint, monitor));
    this.cache = new NearCache(runtime, dials, Math.floor(maxBytes));
  }

  /** It may be the cache's own, and must not be changed. A codec copies or parses its `value`. */
  read(key: string): Result | undefined {
    this.readAtMs = nowMs();
    const held = this.cache.read(key, this.readAtMs);
    if (held === undefined) return undefined;
    this.monitor.counts.nearHits++;
    const { value: result, expiresAtMs } = held;
    if (expiresAtMs === Infinity && !result.tags) return result;
    const { value, text, version, tags, type } = result;
    const ttl_ms = expiresAtMs === Infinity ? undefined : Math.ceil(expiresAtMs - this.readAtMs);
    return { found: true, value, text, version, ttl_ms, tags: tags && [...tags], type };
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
    const size = value?.length ?? 0;
    const isShort = size <= SHORT_BYTES_MAX;
    const tagBytes = tags?.reduce((sum, tag) => sum + TAG_BYTES + 2 * tag.length, 0) ?? 0;
    const bytes = (isShort ? 3 * size : size) + tagBytes;
    const take = (): Result => ({
      found,
      value: value && ownCopy(value),
      text: isShort ? value?.toString() : undefined,
      version,
      ttl_ms: undefined,
      tags: tags && [...tags],
      type,
    });
    this.cache.offer(key, version, origin, bytes, take, nowMs());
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
