// An entry is stored in the binary protocol's layout, whichever protocol brought it. With one rule key, it is stored under
// that key. With several, it is stored once, under a hash of them all, and each key holds an empty link to it.
import { createHash } from 'node:crypto';
import { crc32 } from 'node:zlib';
import { ConditionalChange } from '../../../artifacts/conditional.js';
import type { ArtifactInfo, ArtifactName, Artifacts, OpenArtifact, PeekedArtifact } from '../../../artifacts/types.js';
import { badRequest } from '../../../net/http/errors.js';
import type { ArtifactSource } from '../download.js';
import { conditionOf, type Precondition } from '../preconditions.js';
import type { Namespace } from '../types.js';
import { PrefixReader } from './bytes.js';
import { CRC_BYTES, LENGTH_BYTES, parseHead } from './entry-head.js';
import type { Metadata } from './thrift/messages.js';

export const KEY_KIND = 'buck';
export const SHARED_KIND = 'buck-shared';
const WAVE_SIZE = 16;

/** This and `LinkMeta` are stored formats: add fields, but change none. */
export interface EntryMeta {
  /** Where the data starts. */
  headBytes: number;
  /** Replaces the last four bytes of the head on the way out. A Thrift upload stores the head before it knows this. */
  crc32: number;
  md5: string;
  /** What only Thrift carries. */
  details?: Omit<Metadata, 'ruleKeys' | 'pairs' | 'md5'>;
}

interface LinkMeta {
  sharedKey: string;
}

type StoredMeta = EntryMeta | LinkMeta;

export interface NewEntry {
  keys: readonly string[];
  head: Buffer;
  data: AsyncIterable<Uint8Array>;
  dataBytes: number | undefined;
  /** What the client says of the entry. It is stored only if these hold. */
  claims: { crc32?: number; md5?: string };
  details?: EntryMeta['details'];
  signal: AbortSignal;
  beforePublish?: () => Promise<void>;
}

export function nameOfKey(space: Namespace, key: string): ArtifactName {
  return { ...space, kind: KEY_KIND, key };
}

/** Works on a few at a time. If one fails, it throws only once the others of its wave have ended. */
export async function inWaves<Item>(items: readonly Item[], work: (item: Item) => Promise<unknown>): Promise<void> {
  for (let start = 0; start < items.length; start += WAVE_SIZE) {
    const wave = items.slice(start, start + WAVE_SIZE).map(work);
    await Promise.allSettled(wave);
    await Promise.all(wave);
  }
}

/** Buck's entries by rule key. A link whose entry is gone is a miss. */
export class Entries implements ArtifactSource<EntryMeta> {
  constructor(private readonly artifacts: Artifacts) {}

  stat(name: ArtifactName): Promise<ArtifactInfo<EntryMeta> | undefined> {
    return follow(name, (at) => this.artifacts.stat(at));
  }

  async peek(name: ArtifactName): Promise<PeekedArtifact<EntryMeta> | undefined> {
    const entry = await follow(name, (at) => this.artifacts.peek<StoredMeta>(at));
    return entry?.bytes ? { ...entry, bytes: withCrc(entry.bytes, 0, entry.meta) } : entry;
  }

  async open(name: ArtifactName): Promise<OpenArtifact<EntryMeta> | undefined> {
    const entry = await follow(name, async (at) => {
      const opened = await this.artifacts.open<StoredMeta>(at);
      if (opened && 'sharedKey' in opened.meta) opened.close();
      return opened;
    });
    if (!entry) return undefined;
    return {
      ...entry,
      async *chunks(start = 0, end = entry.size) {
        let offset = start;
        for await (const chunk of entry.chunks(start, end)) {
          yield withCrc(chunk, offset, entry.meta);
          offset += chunk.length;
        }
      },
    };
  }

  async store(space: Namespace, { head, data, dataBytes, claims, details, signal, ...entry }: NewEntry): Promise<void> {
    const keys = [...new Set(entry.keys)].sort();
    if (keys.length === 0) throw badRequest('an entry needs at least one rule key');
    const md5 = createHash('md5');
    let crc = crc32(head.subarray(LENGTH_BYTES, -CRC_BYTES));

    async function* body(): AsyncGenerator<Uint8Array> {
      yield head;
      let bytes = 0;
      for await (const chunk of data) {
        bytes += chunk.length;
        if (bytes > (dataBytes ?? bytes)) break;
        md5.update(chunk);
        crc = crc32(chunk, crc);
        yield chunk;
      }
      if (bytes !== (dataBytes ?? bytes)) throw badRequest(`the data does not have the ${dataBytes} bytes announced`);
    }

    function meta(): EntryMeta {
      const digest = md5.copy().digest('hex');
      if ((claims.crc32 ?? crc) !== crc) throw badRequest('the entry does not match its CRC-32');
      if ((claims.md5?.toLowerCase() ?? digest) !== digest) throw badRequest('the data does not match its MD5');
      return { headBytes: head.length, crc32: crc, md5: digest, ...(details && { details }) };
    }

    const size = dataBytes === undefined ? undefined : head.length + dataBytes;
    const upload = { body: body(), size, meta, signal, beforePublish: entry.beforePublish };
    if (keys.length === 1) {
      await this.artifacts.put(nameOfKey(space, keys[0]), upload);
      return;
    }
    // Storing the same keys again replaces the entry, and leaves no second copy behind.
    const sharedKey = createHash('sha256').update(keys.join()).digest('hex');
    await this.artifacts.put({ ...space, kind: SHARED_KIND, key: sharedKey }, upload);
    await inWaves(keys, (key) =>
      this.artifacts.put<LinkMeta>(nameOfKey(space, key), { body: noBytes(), size: 0, meta: () => ({ sharedKey }) }),
    );
  }

  /** The precondition has to hold for each of the entry's keys. */
  storeIf(precondition: Precondition | undefined, space: Namespace, entry: NewEntry): Promise<void> {
    if (precondition === undefined) return this.store(space, entry);
    const names = [...new Set(entry.keys)].sort().map((key) => nameOfKey(space, key));
    const change = new ConditionalChange(conditionOf(precondition), this.artifacts, names, this);
    return change.upload(entry.signal, (beforePublish) => this.store(space, { ...entry, beforePublish }));
  }

  /** A shared entry goes with the last of its keys. */
  async delete(space: Namespace, keys: readonly string[]): Promise<void> {
    const sharedKeys = new Set<string>();
    await inWaves(keys, async (key) => {
      const sharedKey = await this.linkOf(space, key);
      if (sharedKey !== undefined) sharedKeys.add(sharedKey);
      await this.artifacts.delete(nameOfKey(space, key));
    });
    for (const sharedKey of sharedKeys) {
      const name = { ...space, kind: SHARED_KIND, key: sharedKey };
      const entry = await this.artifacts.open<EntryMeta>(name);
      if (!entry) continue;
      const head = await readHead(entry).finally(() => entry.close());
      const links = await Promise.all(parseHead(head).keys.map((key) => this.linkOf(space, key)));
      if (!links.includes(sharedKey)) await this.artifacts.delete(name);
    }
  }

  private async linkOf(space: Namespace, key: string): Promise<string | undefined> {
    const found = await this.artifacts.stat<StoredMeta>(nameOfKey(space, key));
    return found && 'sharedKey' in found.meta ? found.meta.sharedKey : undefined;
  }
}

export function readHead(entry: OpenArtifact<EntryMeta>): Promise<Buffer> {
  const { headBytes } = entry.meta;
  return new PrefixReader(entry.chunks(0, headBytes)).read(headBytes, 'a stored entry');
}

async function follow<Found extends ArtifactInfo<StoredMeta>>(
  name: ArtifactName,
  find: (name: ArtifactName) => Promise<Found | undefined>,
): Promise<(Found & { meta: EntryMeta }) | undefined> {
  let found = await find(name);
  if (found && 'sharedKey' in found.meta) found = await find({ ...name, kind: SHARED_KIND, key: found.meta.sharedKey });
  return found as (Found & { meta: EntryMeta }) | undefined;
}

/** `chunk` lies at `offset` in its entry. It may be the store's own memory, so it is copied rather than changed. */
function withCrc(chunk: Uint8Array, offset: number, { headBytes, crc32: crc }: EntryMeta): Uint8Array {
  const crcStart = headBytes - CRC_BYTES - offset;
  if (crcStart <= -CRC_BYTES || crcStart >= chunk.length) return chunk;
  const copy = Buffer.from(chunk);
  for (let index = Math.max(0, crcStart); index < Math.min(copy.length, crcStart + CRC_BYTES); index++) {
    copy[index] = crc >>> (8 * (index - crcStart));
  }
  return copy;
}

async function* noBytes(): AsyncGenerator<Uint8Array> {}
