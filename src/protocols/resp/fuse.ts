import type { Draft } from '../../kv/atomic/draft.js';
import { CommandError } from './failures.js';
import { type Access, isRead, type Operation, perform, Work } from './plan.js';
import { Failure, type Reply } from './reply.js';
import type { Services } from './services.js';

/** Each change copies the value, and nothing else runs on the node meanwhile. */
const COPIED_BYTES_MAX = 1024 * 1024 * 1024;
const TOO_HEAVY = new CommandError('ERR too many commands on one large value in one transaction; it was not changed');

function accessOf(operations: readonly Operation[]): Access {
  const [{ access }] = operations;
  if (operations.every((operation) => operation.access === access)) return access;
  return operations.every(isRead) ? 'get' : 'edit';
}

/** One operation that does all of these, which are on one key. Its reply is the list of theirs. */
export function fused(operations: readonly Operation[], services: Services): Operation {
  const [{ keyspace, key }] = operations;
  const scriptsOf = operations.find((operation) => operation.scriptsOf !== undefined)?.scriptsOf;
  function run(draft: Draft): Reply {
    let copiedBytes = 0;
    return operations.map((operation) => {
      copiedBytes += draft.size;
      if (copiedBytes > COPIED_BYTES_MAX) throw TOO_HEAVY;
      return perform(operation, draft, services);
    });
  }
  return { keyspace, key, access: accessOf(operations), run, scriptsOf };
}

/** The same work with one operation for each key, which makes it atomic for each key. */
export function byKey(
  operations: readonly Operation[],
  combine: (replies: Reply[]) => Reply,
  services: Services,
): Work {
  const places = new Map<string, number[]>();
  for (const [index, { keyspace, key }] of operations.entries()) {
    const id = `${keyspace}\0${key}`;
    if (!places.get(id)?.push(index)) places.set(id, [index]);
  }
  if (places.size === operations.length) return new Work(operations, combine);
  const groups = [...places.values()];
  const fusedOf = (indexes: number[]): Operation =>
    fused(
      indexes.map((index) => operations[index]),
      services,
    );
  return new Work(groups.map(fusedOf), (lists) => {
    const replies: Reply[] = new Array(operations.length);
    for (const [group, indexes] of groups.entries()) {
      const list = lists[group];
      for (const [at, index] of indexes.entries())
        replies[index] = list instanceof Failure ? list : (list as Reply[])[at];
    }
    return combine(replies);
  });
}
