// What shoal has and Redis lacks: tags and refill leases.
import { systemRuntime } from '../../../base/runtime.js';
import { userTags } from '../../../kv/hash.js';
import { LEASE_TTL_MS_DEFAULT, LEASE_TTL_MS_MAX, LEASE_WAIT_MS_MAX } from '../../../kv/limits.js';
import { readOrLease } from '../../../kv/refill.js';
import { check, tagsFault } from '../../../kv/rules.js';
import { CommandError, SYNTAX } from '../failures.js';
import { type Plan, Task, Work } from '../plan.js';
import type { Reply } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { integerOf, lower, textOf } from './arguments.js';
import { BOTH, keyed, keyOf, onKey, READ, type Specs, WRITE } from './command.js';
import { getOperation } from './strings.js';

function planTag([, key, ...words]: Words, session: Session): Plan {
  if (words.length === 0) return onKey(session, key, 'head', ({ entry }) => (entry ? userTags(entry.tags) : null));
  const added = words.map(textOf);
  check(tagsFault(added));
  return onKey(session, key, 'edit', (draft) => {
    if (!draft.entry) return 0;
    const tags = [...new Set([...draft.entry.tags, ...added])];
    check(tagsFault(userTags(tags)));
    draft.amend({ tags });
    return 1;
  });
}

function leaseTimesOf(words: Words): { ttlMs: number; waitMs: number } {
  const times = { px: LEASE_TTL_MS_DEFAULT, wait: 0 };
  for (let at = 2; at < words.length; at += 2) {
    const option = lower(words[at]);
    if ((option !== 'px' && option !== 'wait') || at + 1 === words.length) throw SYNTAX;
    times[option] = Number(integerOf(words[at + 1]));
  }
  if (times.px <= 0 || times.px > LEASE_TTL_MS_MAX)
    throw new CommandError(`ERR PX must be from 1 to ${LEASE_TTL_MS_MAX}`);
  if (times.wait < 0 || times.wait > LEASE_WAIT_MS_MAX)
    throw new CommandError(`ERR WAIT must be from 0 to ${LEASE_WAIT_MS_MAX}`);
  return { ttlMs: times.px, waitMs: times.wait };
}

/** Gives the value, or a lease as an integer, or nothing while another caller holds the lease. */
function planLease(words: Words, session: Session): Plan {
  if (words.length === 4 && lower(words[2]) === 'release') {
    const lease = Number(integerOf(words[3]));
    return onKey(session, words[1], 'remove', (draft) => Number(draft.fillLease(lease, undefined)));
  }
  const { ttlMs, waitMs } = leaseTimesOf(words);
  const { keyspace, services } = session;
  const key = keyOf(words[1]);
  const get = new Work([getOperation(keyspace, key)]);
  return new Task(async ({ run, hasLeft, onWait }) => {
    const asked = { ttlMs, waitMs, consistency: 'quorum' as const, hasLeft, onWait };
    const read = async (): Promise<Reply | undefined> => (await run(get)) ?? undefined;
    const refill = await readOrLease(services.values, keyspace, key, asked, read, systemRuntime.nowMs);
    if (refill === 'held') return null;
    return 'value' in refill ? refill.value : refill.lease;
  });
}

export const extensionCommands: Specs = {
  'shoal.tag': { ...keyed(-2, [], 'touch', planTag), moreScopes: (words) => (words.length === 2 ? READ : WRITE) },
  'shoal.lease': {
    arity: -2,
    scopes: BOTH,
    metric: 'lease',
    keys: [1, 1, 1],
    inTransaction: 'refused',
    plan: planLease,
  },
};
