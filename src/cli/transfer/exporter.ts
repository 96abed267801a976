import type { ScanPage } from '../../protocols/rest/scan.js';
import { Failure } from '../failure.js';
import { isMiss, parseObject } from '../remote.js';
import type { Entry } from './format.js';
import type { Retrier } from './retrier.js';

const PAGE_KEYS = '2000';
const BATCH_KEYS_MAX = 1000;
/** A larger value is read alone. */
const BATCH_BYTES_MAX = 1024 * 1024;

export interface ExportQuery {
  prefix?: string | undefined;
  /** Left out for all. */
  db?: string | undefined;
  consistency?: string | undefined;
}

interface Result {
  key: string;
  found?: boolean;
  value?: string;
  type?: 'hash';
  tags?: string[];
  ttl_ms?: number;
}

/** The entries, a batch at a time, with the share of the walk that is done. It reads on only when asked to. */
export async function* exportEntries(
  retrier: Retrier,
  { prefix, db = 'all', consistency }: ExportQuery,
): AsyncGenerator<{ entries: Entry[]; progress: number }> {
  let last: ScanPage | undefined;
  do {
    const page = await scan(retrier, { prefix, db, consistency, cursor: last?.next_cursor, limit: PAGE_KEYS });
    // After a restart the walk would go on over an empty cache, and a part of the entries would pass for all.
    if (last && page.formation !== last.formation) throw new Failure('the whole cluster restarted meanwhile');
    const before = last?.progress ?? 0;
    let done = 0;
    for (const [keys, found] of batchesOf(page)) {
      done += keys.length;
      const progress = before + ((page.progress - before) * done) / page.entries.length;
      const query = { db: db === 'all' ? String(found) : db, consistency };
      for await (const entries of read(retrier, keys, query)) yield { entries, progress };
    }
    yield { entries: [], progress: page.progress };
    last = page;
  } while (last.next_cursor !== '');
  // A restart may also have come between the last page and the reading of its values.
  const { formation } = await scan(retrier, { consistency, limit: '1' });
  if (formation !== last.formation) throw new Failure('the whole cluster restarted meanwhile');
}

async function scan(retrier: Retrier, query: Record<string, string | undefined>): Promise<ScanPage> {
  const { remote } = retrier;
  const answer = await retrier.run(() => retrier.send('/v1/scan', { query }));
  if (answer.status === 404 && parseObject(answer.body).code === 'NOT_FOUND') {
    const { url, urlAdvice } = remote.target;
    throw new Failure(
      `${url.origin} has no /v1/scan; upgrade the cluster if this is its client listener, or ${urlAdvice}`,
    );
  }
  return remote.bodyOf<ScanPage>(answer, 'entries');
}

function* batchesOf({ entries }: ScanPage): Generator<[keys: string[], db: number]> {
  for (const db of new Set(entries.map(({ db = 0 }) => db))) {
    let keys: string[] = [];
    let total = 0;
    for (const { key, bytes } of entries.filter((entry) => (entry.db ?? 0) === db)) {
      if (keys.length === BATCH_KEYS_MAX || (keys.length > 0 && total + bytes > BATCH_BYTES_MAX)) {
        yield [keys, db];
        [keys, total] = [[], 0];
      }
      keys.push(key);
      total += bytes;
    }
    yield [keys, db];
  }
}

/** Leaves out the keys that have gone since the scan. */
async function* read(
  retrier: Retrier,
  keys: string[],
  query: { db: string; consistency: string | undefined },
): AsyncGenerator<Entry[]> {
  const { remote } = retrier;
  // Time left counts from before the request, so that no deadline moves later.
  let askedAtMs = 0;
  const ask: Retrier['send'] = (path, call) =>
    retrier.run(() => {
      askedAtMs = Date.now();
      return retrier.send(path, call);
    });
  const entryOf = ({ key, value = '', type, tags = [], ttl_ms = Infinity }: Result): Entry => ({
    key,
    value: Buffer.from(value, 'base64'),
    type,
    db: Number(query.db) || undefined,
    tags,
    expiresAtMs: askedAtMs + ttl_ms,
  });
  const body = Buffer.from(JSON.stringify({ keys }));
  const answer = await ask('/v1/cache/batch/get', { method: 'POST', query: { ...query, peek: 'true' }, body });
  if (answer.status !== 413) {
    const { results } = remote.bodyOf<{ results: Result[] }>(answer, 'results');
    yield results.filter(({ found }) => found).map(entryOf);
  } else if (keys.length > 1) {
    // Values have grown since the scan, or the node takes only small bodies.
    yield* read(retrier, keys.slice(0, keys.length >> 1), query);
    yield* read(retrier, keys.slice(keys.length >> 1), query);
  } else {
    const alone = await ask('/v1/cache', { key: keys[0], accept: 'application/json', query });
    if (!isMiss(alone)) yield [entryOf(remote.bodyOf<Result>(alone, 'value'))];
  }
}
