// What /v1/owners says of one key, for all keys at once, so that a client can send each key to an owner.
import { createHash } from 'node:crypto';
import { UnavailableError } from '../../base/errors.js';
import { headerText, JSON_HEADERS } from '../../net/http/reply.js';
import type { Handler } from '../../net/http/route.js';
import { readConditionOf, readRefusal } from './preconditions.js';

export interface Partitions {
  count: number;
  /** Differs from one view to the next. Undefined until this node has a view. */
  viewId(): string | undefined;
  ownerIds(partition: number): readonly string[];
}

interface Table {
  viewId: string;
  /** The JSON fields that are the same for every caller. */
  fields: string;
  digest: Buffer;
}

/** Partitions with the same owners share a group, which keeps the answer at a few bytes for each. */
function tableOf({ count, ownerIds }: Partitions, viewId: string): Table {
  const owners = Array.from({ length: count }, (_, partition) => ownerIds(partition));
  const nodes = [...new Set(owners.flat())].sort();
  const places = new Map(nodes.map((id, place) => [id, place]));
  const groups = new Map<string, number>();
  const partitions = owners.map((ids) => {
    const group = JSON.stringify(ids.map((id) => places.get(id) as number).sort((a, b) => a - b));
    if (!groups.has(group)) groups.set(group, groups.size);
    return groups.get(group);
  });
  const fields = `"nodes":${JSON.stringify(nodes)},"groups":[${[...groups.keys()]}],"partitions":[${partitions}]`;
  return { viewId, fields, digest: createHash('sha256').update(fields).digest() };
}

/** The node's name is in a header and the ETag follows the body, so one copy of the table serves for asking every node. */
export function partitionsHandler(partitions: Partitions, nodeId: string): Handler {
  const ownHeaders = ['X-Cache-Node', headerText(nodeId), 'Cache-Control', 'private, no-cache'];
  const headers = [...JSON_HEADERS, ...ownHeaders];
  let table: Table | undefined;

  return (request, { tenant }) => {
    const condition = readConditionOf(request.headers);
    const viewId = partitions.viewId();
    if (viewId === undefined) throw new UnavailableError('this node has not joined a cluster yet');
    if (table?.viewId !== viewId) table = tableOf(partitions, viewId);
    // No version is 0.
    const version = 1 + createHash('sha256').update(table.digest).update(tenant).digest().readUIntBE(0, 6);
    const refusal = condition && readRefusal(condition, version);
    if (refusal) return { ...refusal, headers: [...refusal.headers, ...ownHeaders] };
    return { status: 200, headers, body: `{"tenant":${JSON.stringify(tenant)},${table.fields}}`, version };
  };
}
