import type { Values } from '../../kv/service.js';
import { queryParameter } from '../../net/http/query.js';
import { jsonReply } from '../../net/http/reply.js';
import type { Handler } from '../../net/http/route.js';
import { consistencyOf, integerOf, keyspaceIn } from './parameters.js';

export interface CountPart {
  count: number;
  examples: string[];
  next_cursor: string;
  progress: number;
  node: string;
}

export function countHandler(values: Values, nodeId: string): Handler {
  return async ({ query }, caller) => {
    const { count, examples, cursor, progress } = await values.count(keyspaceIn(query, caller), {
      prefix: queryParameter(query, 'prefix') ?? '',
      tag: queryParameter(query, 'tag'),
      cursor: integerOf(query, 'cursor', 0) ?? 0,
      consistency: consistencyOf(query),
    });
    const part: CountPart = {
      count,
      examples,
      next_cursor: cursor === 0 ? '' : String(cursor),
      progress,
      node: nodeId,
    };
    return jsonReply(JSON.stringify(part));
  };
}
