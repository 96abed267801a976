import { createHash } from 'node:crypto';
import { badRequest } from '../../../net/http/errors.js';
import { unprocessable } from './errors.js';

export const CHECKSUM_HEADER = 'tuist-checksum-sha256';

export interface TuistMeta {
  /** As the uploader declared it, in lower case. A node never makes one up. */
  sha256: string | null;
}

export function declaredChecksum(value: unknown, what: string): string | null {
  if (value === undefined || value === null) return null;
  if (typeof value === 'string' && /^[0-9a-f]{64}$/i.test(value)) return value.toLowerCase();
  throw badRequest(`${what} must be 64 hexadecimal digits`);
}

/** Passes the bytes on, and throws in place of the end if they do not have the checksum. */
export async function* verified(body: AsyncIterable<Uint8Array>, sha256: string | null): AsyncGenerator<Uint8Array> {
  const hash = sha256 === null ? undefined : createHash('sha256');
  for await (const chunk of body) {
    hash?.update(chunk);
    yield chunk;
  }
  const actual = hash?.digest('hex') ?? null;
  if (actual !== sha256) throw unprocessable(`the SHA-256 of the bytes is ${actual}, not ${sha256}`);
}
