// What a node holds of one partition, as it tells other nodes.
import type { Member } from '../../cluster/types.js';
import type { ArtifactContext } from './context.js';
import { type Listed, type ReplyOf, toWire } from './messages.js';

const PAGE_ENTRIES_MAX = 500;
/** Digests have 32 bits, so this equals none. */
const NO_DIGEST = 2 ** 32;

export function describe({ copies, runtime }: ArtifactContext, ids: string[]): Listed[] {
  const entries: Listed[] = [];
  for (const id of ids) {
    const record = copies.stat(id, false);
    if (record) entries.push({ id, record: { ...toWire(record, runtime.nowMs()), meta: null } });
  }
  return entries;
}

export function serveInventory(context: ArtifactContext): void {
  const { copies, peers } = context;
  peers.handle('list', ({ partition, digest, after }) => {
    if (digest === copies.digest(partition)) return { entries: [], more: false };
    const ids = copies
      .ids(partition)
      .filter((id) => id > after)
      .sort();
    return { entries: describe(context, ids.slice(0, PAGE_ENTRIES_MAX)), more: ids.length > PAGE_ENTRIES_MAX };
  });
}

/** The member's records, a page at a time; none if they have the given digest. */
export async function* listFrom(
  { peers, runtime }: ArtifactContext,
  member: Member,
  partition: number,
  digest = NO_DIGEST,
): AsyncGenerator<{ entries: Listed[]; listedAtMs: number }> {
  for (let after: string | undefined = ''; after !== undefined; ) {
    const listedAtMs = runtime.nowMs();
    const page: ReplyOf<'list'> = await peers.call(member, 'list', { partition, digest, after });
    yield { entries: page.entries, listedAtMs };
    after = page.more ? page.entries.at(-1)?.id : undefined;
  }
}
