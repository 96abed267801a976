import type { Values } from '../../kv/service.js';
import { queryParameter } from '../../net/http/query.js';
import { jsonReply } from '../../net/http/reply.js';
import type { Handler } from '../../net/http/route.js';
import { consistencyOf, integerOf, keyspaceIn } from './parameters.js';

const PAGE_KEYS = { usual: 1000, most: 5000 };

export interface ScanPage {
  entries: { key: string; bytes: number; db?: number | undefined }[];
  next_cursor: string;
  progress: number;
  formation: string;
  node: string;
}

export function scanHandler(values: Values, nodeId: string): Handler {
  return async ({ query }, caller) => {
    const everyDatabase = queryParameter(query, 'db') === 'all';
    const keyspace = everyDatabase ? caller : keyspaceIn(query, caller);
    const { entries, cursor, progress, formation } = await values.scan(keyspace, {
      everyDatabase,
      prefix: queryParameter(query, 'prefix') ?? '',
      cursor: integerOf(query, 'cursor', 0) ?? 0,
      count: Math.min(integerOf(query, 'limit', 1) ?? PAGE_KEYS.usual, PAGE_KEYS.most),
      consistency: consistencyOf(query),
    });
    const page: ScanPage = {
      entries: entries.map(({ key, size, database }) => ({ key, bytes: size, db: database })),
      next_cursor: cursor === 0 ? '' : String(cursor),
      progress,
      formation,
      node: nodeId,
    };
    return jsonReply(JSON.stringify(page));
  };
}
