import { tenantOf } from '../../base/ids.js';
import type { Runtime } from '../../base/runtime.js';
import type { Member } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import { decodeMetadata } from '../metadata.js';
import { Prefixes } from './prefixes.js';

/** A node makes no new mark once those that it knows take this much. It never refuses one from another node. */
export const MARK_ROOM_BYTES = 6 << 20;

/** A name, from `prefixMark` or `tagMark`, and a version. It deletes every matching entry below that version. */
export type Mark = [name: string, version: number];

/** A node numbers its marks as it learns them. These are the ones after the asker's `heardUpTo`, up to `upTo`. */
export type MarkNews = { upTo: number; marks: Mark[] } | null;

export interface KnownMark {
  readonly name: string;
  readonly version: number;
  readonly sequence: number;
  readonly learnedAtMs: number;
  /** No record that it covers is left in this node's store. */
  swept: boolean;
  /** 0 until every member has swept it. Then a version above every round that did not know of it. */
  settledAt: number;
}

const keyspacePrefixOf = (id: string): string => id.slice(0, id.indexOf('\0') + 1);
export const prefixMark = (idPrefix: string): string => `p${idPrefix}`;
/** `id` is any id of the keyspace. */
export const tagMark = (id: string, tag: string): string => `t${keyspacePrefixOf(id)}${tag}`;
const makerOf = (name: string): string => tenantOf(name.slice(1));
const bytesOf = (name: string): number => 160 + 2 * name.length;

/**
 * The purges that this node knows of. Every answer to a read brings the marks that the reader lacks, so a mark that a
 * majority holds is applied to whatever that read finds, even if the owners that hold the value never heard of it.
 */
export class Marks {
  readonly known = new Map<string, KnownMark>();
  /** No mark is above it. */
  highest = 0;
  /** What the known marks take of the room. */
  bytes = 0;
  private readonly bytesByTenant = new Map<string, number>();
  private sequence = 0;
  /** By sequence. It may hold marks that a higher one of the same name has replaced. */
  private learned: KnownMark[] = [];
  private readonly prefixes = new Prefixes();
  /** Keeps a peer that is a little behind from bringing a finished mark back. Oldest first. */
  private readonly retired = new Map<string, number>();
  private retiredBytes = 0;
  private readonly heardUpTo = new Map<number, number>();

  constructor(
    private readonly runtime: Runtime,
    private readonly versions: VersionClock,
    private readonly onNew?: (name: string) => void,
  ) {}

  /** Changes with each new mark. 0 while none is known. */
  get lastSequence(): number {
    return this.known.size === 0 ? 0 : this.sequence;
  }

  add([name, version]: Mark): void {
    const older = this.known.get(name);
    if (version <= (older?.version ?? this.retired.get(name) ?? 0)) return;
    const learnedAtMs = this.runtime.nowMs();
    const mark = { name, version, sequence: ++this.sequence, learnedAtMs, swept: false, settledAt: 0 };
    this.known.set(name, mark);
    if (this.learned.push(mark) > 2 * this.known.size) this.compact();
    this.highest = Math.max(this.highest, version);
    this.versions.observe(version);
    this.onNew?.(name);
    if (older) return;
    this.charge(name, bytesOf(name));
    if (name[0] === 'p') this.prefixes.add(name);
  }

  /** What the known marks of the same tenant take of the room. */
  bytesBeside(name: string): number {
    return this.bytesByTenant.get(makerOf(name)) ?? 0;
  }

  /** The version of the highest mark that matches, or 0. */
  over(id: string, tags: readonly string[]): number {
    let version = this.prefixes.size > 0 ? this.prefixes.highestOf(prefixMark(id), this.versionOf) : 0;
    for (const tag of tags) version = Math.max(version, this.versionOf(tagMark(id, tag)));
    return version;
  }

  covers(id: string, tags: readonly string[], since: number): boolean {
    return since < this.highest && since < this.over(id, tags);
  }

  coversRecord(id: string, version: number, meta: Uint8Array | null | undefined): boolean {
    if (this.known.size === 0) return false;
    const { tags, agreed } = decodeMetadata(meta);
    return this.covers(id, tags, agreed?.since ?? version);
  }

  /** A refill lease has no tags yet, so any later mark may turn out to cover the value that fills it. */
  mayCover(id: string, tags: readonly string[], since: number, isLease: boolean): boolean {
    return isLease ? since < this.highest : this.covers(id, tags, since);
  }

  /** The `heardUpTo` to send to the member with this incarnation. */
  heardFrom(incarnation: number): number {
    return this.heardUpTo.get(incarnation) ?? 0;
  }

  hasNewsAfter(sequence: number): boolean {
    return sequence !== this.sequence;
  }

  newsAfter(sequence: number): MarkNews {
    if (!this.hasNewsAfter(sequence)) return null;
    const news = this.learned.slice(this.learned.findLastIndex((mark) => mark.sequence <= sequence) + 1);
    return { upTo: this.sequence, marks: news.filter(this.isCurrent).map(({ name, version }) => [name, version]) };
  }

  hear(incarnation: number, news: MarkNews): void {
    if (!news) return;
    for (const mark of news.marks) this.add(mark);
    this.heardUpTo.set(incarnation, Math.max(news.upTo, this.heardFrom(incarnation)));
  }

  keepPeers(members: readonly Member[]): void {
    for (const incarnation of this.heardUpTo.keys()) {
      if (!members.some((member) => member.incarnation === incarnation)) this.heardUpTo.delete(incarnation);
    }
  }

  /** What the members of one formation have swept says nothing about those of another. */
  unsettle(): void {
    for (const mark of this.known.values()) mark.settledAt = 0;
    this.retired.clear();
    this.retiredBytes = 0;
    this.heardUpTo.clear();
  }

  hasSwept([name, version]: Mark): boolean {
    const mark = this.known.get(name);
    return (this.retired.get(name) ?? 0) >= version || (mark?.swept === true && mark.version >= version);
  }

  isSettled([name, version]: Mark): boolean {
    const mark = this.known.get(name);
    return (this.retired.get(name) ?? 0) >= version || (mark?.version === version && mark.settledAt > 0);
  }

  /** For known marks that are settled. */
  retire(marks: readonly KnownMark[]): void {
    for (const { name, version } of marks) {
      this.known.delete(name);
      this.charge(name, -bytesOf(name));
      if (!this.retired.delete(name)) this.retiredBytes += bytesOf(name);
      this.retired.set(name, version);
    }
    for (const name of this.retired.keys()) {
      if (this.retiredBytes <= 1.5 * MARK_ROOM_BYTES) break;
      this.retired.delete(name);
      this.retiredBytes -= bytesOf(name);
    }
    this.compact();
    this.prefixes.keepOnly((name) => this.known.has(name));
  }

  private readonly versionOf = (name: string): number => this.known.get(name)?.version ?? 0;
  private readonly isCurrent = (mark: KnownMark): boolean => this.known.get(mark.name) === mark;

  private compact(): void {
    this.learned = this.learned.filter(this.isCurrent);
  }

  private charge(name: string, bytes: number): void {
    const tenantBytes = this.bytesBeside(name) + bytes;
    this.bytes += bytes;
    if (tenantBytes > 0) this.bytesByTenant.set(makerOf(name), tenantBytes);
    else this.bytesByTenant.delete(makerOf(name));
  }
}
