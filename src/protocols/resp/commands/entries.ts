// A key's entry as one of Redis's two types.
import type { Draft } from '../../../kv/atomic/draft.js';
import { HASH_TAG, isHash } from '../../../kv/hash.js';
import { NO_TAGS } from '../../../kv/metadata.js';
import { WRONG_TYPE } from '../failures.js';

const HASH_TAGS = [HASH_TAG];

export function typeOf({ entry }: Draft): 'none' | 'string' | 'hash' {
  if (!entry) return 'none';
  return isHash(entry.tags) ? 'hash' : 'string';
}

export function stringIn(draft: Draft): Uint8Array | undefined {
  if (typeOf(draft) === 'hash') throw WRONG_TYPE;
  return draft.entry?.value;
}

export function hashIn(draft: Draft): Uint8Array | undefined {
  if (typeOf(draft) === 'string') throw WRONG_TYPE;
  return draft.entry?.value;
}

/** An entry that is there keeps its TTL and its tags. */
export function changeString(draft: Draft, value: Uint8Array): void {
  if (draft.entry) draft.amend({ value });
  else draft.put({ value, ttlMs: 0, tags: NO_TAGS });
}

export function changeHash(draft: Draft, value: Uint8Array | undefined): void {
  if (!value) draft.remove();
  else if (draft.entry) draft.amend({ value });
  else draft.put({ value, ttlMs: 0, tags: HASH_TAGS });
}

/** For an entry that is there. A time that has passed deletes it. */
export function expireIn(draft: Draft, ttlMs: number): void {
  if (ttlMs > 0) draft.amend({ ttlMs });
  else draft.remove();
}

/** False if it had no TTL. */
export function persist(draft: Draft): boolean {
  if (!draft.entry?.ttlMs) return false;
  draft.amend({ ttlMs: 0 });
  return true;
}
