// Replies on the hot path are joined from strings, which is much cheaper than building objects to stringify.
import type { Found } from '../../kv/types.js';

const DAY_S = 86_400;
const TWO_DIGITS = Array.from({ length: 60 }, (_, number) => String(number).padStart(2, '0'));

/** A formatter of RFC 3339 times in whole seconds. It remembers the last date, because `toISOString` is slow. */
function timeFormatter(): (epochMs: number) => string {
  let lastDay = Number.NaN;
  let date = '';
  return (epochMs) => {
    const epochS = Math.floor(epochMs / 1000);
    const day = Math.floor(epochS / DAY_S);
    if (day !== lastDay) {
      lastDay = day;
      date = new Date(epochMs).toISOString().slice(0, 11);
    }
    const second = epochS - day * DAY_S;
    return `${date}${TWO_DIGITS[(second / 3600) | 0]}:${TWO_DIGITS[((second / 60) | 0) % 60]}:${TWO_DIGITS[second % 60]}Z`;
  };
}

const formatUpdate = timeFormatter();
const formatExpiry = timeFormatter();

/** A version is the microsecond of its write, unless a clock was behind. */
export const lastUpdated = (version: number): string => formatUpdate(version / 1000);
export const expiresAt = (ttlMs: number): string => formatExpiry(Date.now() + ttlMs);
/** Never 0, which clients read as no expiry. */
export const wholeTtlMs = (ttlMs: number): number => Math.max(1, Math.floor(ttlMs));

const ownersJsons = new WeakMap<readonly string[], string>();

export function ownersJson(ownerIds: readonly string[]): string {
  let json = ownersJsons.get(ownerIds);
  if (json === undefined) {
    json = JSON.stringify(ownerIds);
    ownersJsons.set(ownerIds, json);
  }
  return json;
}

export function base64Of(value: Uint8Array | undefined): string {
  if (value === undefined) return '';
  return (Buffer.isBuffer(value) ? value : Buffer.from(value.buffer, value.byteOffset, value.length)).toString(
    'base64',
  );
}

/** The JSON fields that follow the value, in an envelope and in a batch's hit. */
export function entryFields({ ttlMs, version, origin }: Found, ownerIds: readonly string[]): string {
  const expiry = ttlMs === undefined ? '' : `"ttl_ms":${wholeTtlMs(ttlMs)},"expires_at":"${expiresAt(ttlMs)}",`;
  const write = `"version":${version},"origin":${JSON.stringify(origin)},"last_updated":"${lastUpdated(version)}"`;
  return `"value_encoding":"base64",${expiry}${write},"owners":${ownersJson(ownerIds)}`;
}
