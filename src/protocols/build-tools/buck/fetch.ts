import type { Context } from 'koa';
import type { ArtifactInfo, ArtifactName, OpenArtifact } from '../../../artifacts/types.js';
import type { BuildUsage } from '../../../artifacts/usage.js';
import type { Limiter, Permit } from '../../../base/limiter.js';
import { HttpError } from '../../../net/http/errors.js';
import { PrefixReader } from './bytes.js';
import { type Entries, type EntryMeta, inWaves, readHead } from './entries.js';
import { parseHead } from './entry-head.js';
import { permitFor } from './request-body.js';
import type { Metadata } from './thrift/messages.js';

/** An entry up to this size is read whole. */
const SHORT_BYTES = 8 * 1024;
/** What one reply may hold of heads and short entries. Buck is told to ask again for the other hits. */
const HELD_BYTES_MAX = 1024 * 1024;

export interface Hit {
  metadata: Metadata;
  sizeBytes: number;
  data(): AsyncIterable<Uint8Array> | Uint8Array[];
}

export type Outcome = Hit | 'miss' | 'askAgain';

/**
 * The entries of one Thrift reply. All their metadata goes out before any data, yet only one long entry stays open
 * meanwhile: the others are opened again when they are sent. Always call `close`.
 */
export class Fetch {
  private permit: Permit | undefined;
  private kept: OpenArtifact<EntryMeta> | undefined;

  constructor(
    private readonly entries: Entries,
    private readonly context: Context,
    private readonly usage: BuildUsage | undefined,
    private readonly longReplies: Limiter,
  ) {}

  /** Call it once. The first entry that exists is always a hit, so a client that asks again gets further. */
  async find(names: readonly ArtifactName[]): Promise<Outcome[]> {
    const infos = await Promise.all(names.map((name) => this.entries.stat(name)));
    const outcomes = infos.map((info): Outcome => (info ? 'askAgain' : 'miss'));
    const chosen: { index: number; isShort: boolean }[] = [];
    let heldBytes = 0;
    for (const [index, info] of infos.entries()) {
      if (!info) continue;
      const isShort = info.size <= SHORT_BYTES;
      const bytes = isShort ? info.size : info.meta.headBytes;
      if (chosen.length > 0 && heldBytes + bytes > HELD_BYTES_MAX) break;
      heldBytes += bytes;
      chosen.push({ index, isShort });
    }
    this.permit = await permitFor(this.longReplies, heldBytes, this.context);
    await inWaves(chosen, async ({ index, isShort }) => {
      outcomes[index] = (isShort && (await this.peek(names[index]))) || (await this.open(names[index]));
    });
    for (const [index, outcome] of outcomes.entries()) {
      if (outcome === 'miss') this.usage?.miss(names[index]);
      else if (outcome !== 'askAgain') this.usage?.hit(names[index], outcome.metadata.buildTimeMs);
    }
    return outcomes;
  }

  close(): void {
    this.kept?.close();
    this.permit?.release();
  }

  private async peek(name: ArtifactName): Promise<Hit | undefined> {
    const entry = await this.entries.peek(name);
    if (!entry?.bytes) return undefined;
    const { bytes, meta } = entry;
    return hitOf(entry, Buffer.from(bytes.subarray(0, meta.headBytes)), () => [bytes.subarray(meta.headBytes)]);
  }

  private async open(name: ArtifactName): Promise<Outcome> {
    const entry = await this.entries.open(name);
    if (!entry) return 'miss';
    if (this.kept) {
      const head = await readHead(entry).finally(() => entry.close());
      return hitOf(entry, head, () => this.reopen(name, entry.version));
    }
    this.kept = entry;
    const reader = new PrefixReader(entry.chunks());
    return hitOf(entry, await reader.read(entry.meta.headBytes, 'a stored entry'), () => reader.rest());
  }

  private async *reopen(name: ArtifactName, version: number): AsyncGenerator<Uint8Array> {
    const entry = await this.entries.open(name);
    try {
      if (entry?.version !== version) throw new HttpError(503, 'UNAVAILABLE', 'an entry changed during a multi-fetch');
      yield* entry.chunks(entry.meta.headBytes);
    } finally {
      entry?.close();
    }
  }
}

function hitOf({ size, meta }: ArtifactInfo<EntryMeta>, head: Buffer, data: Hit['data']): Hit {
  const { keys, pairs } = parseHead(head);
  const metadata = { ...meta.details, ruleKeys: keys.map((hash) => ({ hash })), pairs, md5: meta.md5 };
  return { metadata, sizeBytes: size - meta.headBytes, data };
}
