import type { Draft } from '../../kv/atomic/draft.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { CommandError, replyTooLarge } from './failures.js';
import { type Access, isRead, type Operation, perform, Work } from './plan.js';
import { bytesIn, Failure, type Reply } from './reply.js';
import type { Services } from './services.js';

/** Each change copies the value, and nothing else runs on the node meanwhile. */
const COPIED_BYTES_MAX = 1024 * 1024 * 1024;
/** Of the commands on one large value. Going through a hash's fields takes far longer than a copy. */
const RUN_MS_MAX = 500;
/** A reply up to this size is never too much, so a key that is only written does not fail for the reads of others. */
const SHORT_REPLY_BYTES = 512;
const TOO_HEAVY = new CommandError('ERR too many commands on one large value in one transaction; it was not changed');

function accessOf(operations: readonly Operation[]): Access {
  const [{ access }] = operations;
  if (operations.every((operation) => operation.access === access)) return access;
  return operations.every(isRead) ? 'get' : 'edit';
}

/**
 * One operation that does all of these, which are on one key. Its reply is the list of theirs. `total` adds up the long
 * replies of all the keys of a command.
 */
export function fused(operations: readonly Operation[], services: Services, total = { replyBytes: 0 }): Operation {
  const [{ keyspace, key }] = operations;
  const scriptsOf = operations.find((operation) => operation.scriptsOf !== undefined)?.scriptsOf;
  let replyBytes = 0;
  function run(draft: Draft): Reply {
    const endMs = performance.now() + RUN_MS_MAX;
    let copiedBytes = 0;
    // A round may run it again.
    total.replyBytes -= replyBytes;
    replyBytes = 0;
    return operations.map((operation) => {
      copiedBytes += draft.size;
      const isLate = copiedBytes > SMALL_BYTES_MAX && performance.now() > endMs;
      if (isLate || copiedBytes > COPIED_BYTES_MAX) throw TOO_HEAVY;
      const reply = perform(operation, draft, services);
      const bytes = bytesIn(reply);
      if (bytes <= SHORT_REPLY_BYTES) return reply;
      replyBytes += bytes;
      total.replyBytes += bytes;
      if (total.replyBytes > services.replyBytesMax) throw new CommandError(replyTooLarge(services.replyBytesMax).text);
      return reply;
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
    const id = `${keyspace.tenant}\0${key}`;
    if (!places.get(id)?.push(index)) places.set(id, [index]);
  }
  if (places.size === operations.length) return new Work(operations, combine);
  const groups = [...places.values()];
  const total = { replyBytes: 0 };
  const fusedOf = (indexes: number[]): Operation =>
    fused(
      indexes.map((index) => operations[index]),
      services,
      total,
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
