// The page's writes. Each is conditional on the version that the user has seen, and throws an `Objection` at any other.
import { type KeyDetails, TAG_PURGED_STATUS } from '../types.js';
import { ApiError, getJson, type Query, send } from './api.js';
import { Objection } from './dialog.js';
import { bytes, duration, writtenAt } from './format.js';

type Value = Uint8Array<ArrayBuffer>;

export interface Stored extends KeyDetails {
  value: Value;
  deadlineMs: number | undefined;
}

export interface Entry {
  value: Value;
  /** 0 for no expiry. */
  ttlMs: number;
  tags: readonly string[];
  type?: KeyDetails['type'];
}

/** `db` is empty for database 0. */
export type Address = { db: string; key: string };

const over = (version: number | undefined): Record<string, string> =>
  version === undefined ? { 'if-none-match': '*' } : { 'if-match': `"${version}"` };

const about = ({ type, size, version = 0 }: KeyDetails): string =>
  `a ${type ?? 'string'} of ${bytes(size)}, written ${writtenAt(version)}`;

/** Undefined if it was done. Otherwise what the key holds in place of that version. */
async function attempt(
  method: string,
  address: Address,
  version: number | undefined,
  { value, ttlMs, tags, type }: Partial<Entry> = {},
): Promise<KeyDetails | undefined> {
  const headers = over(version);
  if (tags) headers['x-cache-tags'] = tags.map(encodeURIComponent).join(',');
  if (type) headers['x-cache-type'] = type;
  const query: Query = { ...address, ttl_ms: ttlMs?.toString(), keep: method === 'PATCH' && !value ? 'value' : '' };
  try {
    await send('console/api/value', query, { method, headers, body: value, isAtomic: true });
    return undefined;
  } catch (error) {
    if (!(error instanceof ApiError) || error.status !== 412) throw error;
  }
  const current = await getJson<KeyDetails>('console/api/copies', address);
  if (current.state !== 'unknown') return current;
  throw new Error('the key has changed, and too few of its owners answer to say how. Nothing was done');
}

export async function createKey(address: Address, entry: Entry, replaced?: number): Promise<void> {
  const current = await attempt('PUT', address, replaced, entry);
  if (!current) return;
  const again = (): Promise<void> => createKey(address, entry, current.version);
  if (current.state === 'absent') throw new Objection('this key has just gone', 'Store it anew', again);
  throw new Objection(
    `this key exists: ${about(current)}. Replacing it drops its value, TTL and tags`,
    'Replace it',
    again,
  );
}

/** What `edits` leaves out stays as the cluster has it. */
export async function editKey(db: string, seen: Stored, edits: Partial<Entry>, version = seen.version): Promise<void> {
  const address = { db, key: seen.key };
  const current = await attempt('PATCH', address, version, { ...edits, type: seen.type }).catch((error: unknown) => {
    // Over a newer version, the page does not have the value.
    if (!(error instanceof ApiError) || error.status !== TAG_PURGED_STATUS || version !== seen.version) throw error;
    const again = (): Promise<void> => editKey(db, seen, { ...edits, value: seen.value });
    throw new Objection(error.message, 'Write the value anew', again);
  });
  if (!current) return;
  if (current.state === 'live') {
    const message = `the key has changed since you opened it, and is now ${about(current)}. What you did not edit would stay`;
    throw new Objection(message, 'Save over it', () => editKey(db, seen, edits, current.version));
  }
  const { value = seen.value, tags = seen.tags ?? [] } = edits;
  // An entry that was meant to end must not come back without a deadline.
  const leftMs = (): number => (seen.deadlineMs ?? 0) - Date.now();
  const ttlMs = (): number => edits.ttlMs ?? Math.ceil(leftMs() > 0 ? leftMs() : (seen.ttlMs ?? 0));
  const life = ttlMs() > 0 ? `a TTL of ${duration(ttlMs())}` : 'no expiry';
  throw new Objection(
    `this key has gone: it expired, or was deleted or evicted. Stored anew, it has ${tags.length > 0 ? 'its tags and ' : ''}${life}`,
    'Store it anew',
    () => createKey(address, { value, tags, ttlMs: ttlMs(), type: seen.type }),
  );
}

export async function deleteKey(address: Address, version: number | undefined): Promise<void> {
  const current = await attempt('DELETE', address, version);
  if (current?.state !== 'live') return;
  const message = `the key has changed since you opened it, and is now ${about(current)}`;
  throw new Objection(message, 'Delete the newer value', () => deleteKey(address, current.version));
}
