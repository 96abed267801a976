import { copyBytes } from '../base/bytes.js';
import type { Found, Hit, ReadSink } from './types.js';

/** The value of a hit that has its bytes, safe to keep. */
export function keepValue({ bytes, at, size, isCopy }: Hit): Uint8Array {
  if (isCopy) return bytes as Uint8Array;
  const value = Buffer.allocUnsafe(size);
  copyBytes(bytes as Uint8Array, at, value, 0, size);
  return value;
}

export function foundOf(hit: Hit): Found {
  const { version, origin, ttlMs, size, meta, ownerIds } = hit;
  return { version, origin, ttlMs, size, meta, ownerIds, value: hit.bytes && keepValue(hit) };
}

/** Settles a promise with the result for one key, for callers that are in no hurry. */
export class PromisedRead implements ReadSink {
  constructor(
    private readonly resolve: (found: Found | undefined) => void,
    private readonly reject: (error: Error) => void,
  ) {}

  wants(): boolean {
    return true;
  }

  hit(_index: number, hit: Hit): void {
    this.resolve(foundOf(hit));
  }

  miss(): void {
    this.resolve(undefined);
  }

  fail(_index: number, error: Error): void {
    this.reject(error);
  }

  done(): void {}
}
