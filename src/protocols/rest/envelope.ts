// The fields that describe an entry. They are written as bytes, since a batch has thousands of them.

import { type ByteWriter, Phrase } from '../../base/bytes.js';
import { hasTags } from '../../kv/metadata.js';
import type { Hit } from '../../kv/types.js';
import { labelsOf } from './entry-type.js';

const DAY_S = 86_400;
const ORIGINS_MAX = 256;
const [ZERO] = Buffer.from('0');
const ENCODING = new Phrase('"value_encoding":"base64",');
const TTL = new Phrase('"ttl_ms":');
const EXPIRES_AT = new Phrase(',"expires_at":"');
const EXPIRY_END = new Phrase('",');
const HASH_TYPE = new Phrase('"type":"hash",');
const VERSION = new Phrase('"version":');

/** An RFC 3339 time in whole seconds. It keeps the last one, because `toISOString` is slow. */
class Timestamp {
  private readonly text = new Phrase('0000-00-00T00:00:00Z');
  private day = Number.NaN;
  private epochS = Number.NaN;

  /** Valid until the next call. */
  of(epochMs: number): Phrase {
    const { text } = this;
    const epochS = Math.floor(epochMs / 1000);
    if (epochS === this.epochS) return text;
    this.epochS = epochS;
    const day = Math.floor(epochS / DAY_S);
    if (day !== this.day) text.bytes.write(new Date(epochMs).toISOString().slice(0, 11), 'latin1');
    this.day = day;
    const second = (epochS - day * DAY_S) | 0;
    this.setTwoDigits(11, (second / 3600) | 0);
    this.setTwoDigits(14, ((second / 60) | 0) % 60);
    this.setTwoDigits(17, second % 60);
    return text;
  }

  private setTwoDigits(at: number, value: number): void {
    this.text.bytes[at] = ZERO + ((value / 10) | 0);
    this.text.bytes[at + 1] = ZERO + (value % 10);
  }
}

const update = new Timestamp();
const expiry = new Timestamp();

/** A version is the microsecond of its write, unless a clock was behind. */
export const lastUpdated = (version: number): Buffer => update.of(version / 1000).bytes;
export const expiresAt = (ttlMs: number): Buffer => expiry.of(Date.now() + ttlMs).bytes;
/** Never 0, which clients read as no expiry. */
export const wholeTtlMs = (ttlMs: number): number => Math.max(1, Math.floor(ttlMs));

/** Remembers what `encode` gives for each list of owners. Routes share their lists, so there are few. */
export function byOwners<T>(encode: (ownerIds: readonly string[]) => T): (ownerIds: readonly string[]) => T {
  const known = new WeakMap<readonly string[], T>();
  let lastIds: readonly string[] | undefined;
  let encoded: T | undefined;
  return (ownerIds) => {
    if (ownerIds !== lastIds) encoded = known.get(ownerIds);
    lastIds = ownerIds;
    if (encoded === undefined) {
      encoded = encode(ownerIds);
      known.set(ownerIds, encoded);
    }
    return encoded;
  };
}

/** The same for node ids. */
export function byOrigin<T>(encode: (origin: string) => T): (origin: string) => T {
  const known = new Map<string, T>();
  let lastOrigin: string | undefined;
  let encoded: T | undefined;
  return (origin) => {
    if (origin !== lastOrigin) encoded = known.get(origin);
    lastOrigin = origin;
    if (encoded === undefined) {
      if (known.size === ORIGINS_MAX) known.clear();
      encoded = encode(origin);
      known.set(origin, encoded);
    }
    return encoded;
  };
}

export const ownersJson = byOwners((ownerIds) => JSON.stringify(ownerIds));
const originField = byOrigin((origin) => new Phrase(`,"origin":${JSON.stringify(origin)},"last_updated":"`));
const ownersField = byOwners((ownerIds) => new Phrase(`","owners":${JSON.stringify(ownerIds)}`));

/** The JSON fields that follow the value, in an envelope and in a batch's hit. */
export function writeEntryFields(out: ByteWriter, { ttlMs, meta, version, origin, ownerIds }: Hit): void {
  out.phrase(ENCODING);
  if (ttlMs > 0) {
    out.phrase(TTL);
    out.decimal(wholeTtlMs(ttlMs));
    out.phrase(EXPIRES_AT);
    out.bytes(expiresAt(ttlMs));
    out.phrase(EXPIRY_END);
  }
  if (hasTags(meta)) {
    const { tags, type } = labelsOf(meta);
    if (tags.length > 0) out.text(`"tags":${JSON.stringify(tags)},`);
    if (type) out.phrase(HASH_TYPE);
  }
  out.phrase(VERSION);
  out.decimal(version);
  out.phrase(originField(origin));
  out.phrase(update.of(version / 1000));
  out.phrase(ownersField(ownerIds));
}
