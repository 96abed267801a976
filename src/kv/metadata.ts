import { Packr } from 'msgpackr';

/** What a record says about itself beyond its value. A plain write with no tags has none, and costs nothing. */
export interface Metadata {
  tags: readonly string[];
  /** On a later attempt of a plain write, the version of its first: both are the same write. Otherwise 0. */
  firstTry: number;
  /** Present if the record was agreed on in a round. Its key then takes no write except by another round. */
  agreed: Agreed | null;
}

export interface Agreed {
  /** The version that callers see. A round that only confirms or touches the value leaves it alone. */
  revision: number;
  /** A purge above this version covers the entry. */
  since: number;
  /** It stands for a refill lease, and reads take it for a miss. */
  isLease: boolean;
  /** The _lineage_: the latest rounds and plain writes that led here, oldest first, so that none is applied twice. */
  applied: [who: string, version: number][];
  /** The lineage is complete above this version. */
  horizon: number;
}

export const NO_TAGS: readonly string[] = [];
const PLAIN: Metadata = { tags: NO_TAGS, firstTry: 0, agreed: null };
const packr = new Packr({ useRecords: false, int64AsType: 'number' });
/** msgpack's first byte for an array of seven: the form with `agreed`. */
const AGREED_HEAD = 0x97;
const EMPTY_ARRAY = 0x90;

export function isAgreed(meta: Uint8Array | null | undefined): boolean {
  return meta?.[0] === AGREED_HEAD;
}

/** It decodes nothing, since every read asks. */
export function hasTags(meta: Uint8Array | undefined): meta is Uint8Array {
  return meta !== undefined && meta[1] !== EMPTY_ARRAY;
}

/** Whether the record stands for a refill lease, and not for a value. */
export function isRefillLease(meta: Uint8Array | undefined): boolean {
  return isAgreed(meta) && decodeMetadata(meta).agreed?.isLease === true;
}

export function encodeMetadata({ tags, firstTry, agreed }: Metadata): Uint8Array | null {
  if (!agreed) return tags.length === 0 && firstTry === 0 ? null : packr.pack([tags, firstTry]);
  return packr.pack([tags, 0, agreed.revision, agreed.since, agreed.isLease, agreed.applied, agreed.horizon]);
}

export function decodeMetadata(meta: Uint8Array | null | undefined): Metadata {
  if (!meta) return PLAIN;
  const [tags, firstTry, revision, since, isLease, applied, horizon] = packr.unpack(meta);
  return { tags, firstTry, agreed: isAgreed(meta) ? { revision, since, isLease, applied, horizon } : null };
}
