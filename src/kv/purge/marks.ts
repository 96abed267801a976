import type { Runtime } from '../../base/runtime.js';
import { decodeMetadata } from '../metadata.js';

/** Beyond this, a tenant's oldest marks merge into one that covers all its older keys: misses, never old values. */
const MARKS_MAX = 20_000;

/** A name, from `prefixMark` or `tagMark`, and a version. It deletes every matching entry below that version. */
export type Mark = [name: string, version: number];

/** The marks that a peer learned after the point that the asker named, and its present point. */
export type MarkNews = { upTo: number; marks: Mark[] } | null;

export interface KnownMark {
  version: number;
  sequence: number;
  learnedAtMs: number;
  /** No record that it covers is left in this node's store. */
  swept: boolean;
  /** This node has offered it to the other members. */
  spread: boolean;
}

const tenantPrefixOf = (id: string): string => id.slice(0, id.indexOf('\0') + 1);
export const prefixMark = (idPrefix: string): string => `p${idPrefix}`;
/** `id` is any id of the tenant. */
export const tagMark = (id: string, tag: string): string => `t${tenantPrefixOf(id)}${tag}`;

/**
 * The purges that this node knows of. Every answer to a read brings the marks that the reader lacks, so a mark that a
 * majority holds is applied to whatever that read finds, even if the owners that hold the value never heard of it.
 */
export class Marks {
  readonly known = new Map<string, KnownMark>();
  /** A write at or below this is refused, so that one which begins after a purge is never covered by it. */
  highest = 0;
  private sequence = 0;
  private prefixLengths = new Set<number>();
  /** Keeps a peer that is a little behind from bringing a finished mark back. */
  private readonly retired = new Map<string, number>();
  private readonly heardUpTo = new Map<number, number>();

  constructor(private readonly runtime: Runtime) {}

  add([name, version]: Mark): void {
    if (version <= (this.known.get(name)?.version ?? this.retired.get(name) ?? 0)) return;
    this.known.delete(name);
    this.known.set(name, {
      version,
      sequence: ++this.sequence,
      learnedAtMs: this.runtime.nowMs(),
      swept: false,
      spread: false,
    });
    this.highest = Math.max(this.highest, version);
    if (name[0] === 'p') this.prefixLengths.add(name.length - 1);
    if (this.known.size > MARKS_MAX) this.mergeOldest();
  }

  covers(id: string, tags: readonly string[], since: number): boolean {
    if (since >= this.highest) return false;
    for (const tag of tags) if (this.isAbove(tagMark(id, tag), since)) return true;
    for (const length of this.prefixLengths) {
      if (length <= id.length && this.isAbove(prefixMark(id.slice(0, length)), since)) return true;
    }
    return false;
  }

  coversRecord(id: string, version: number, meta: Uint8Array | null | undefined): boolean {
    if (this.known.size === 0) return false;
    const { tags, agreed } = decodeMetadata(meta);
    return this.covers(id, tags, agreed?.since ?? version);
  }

  /** The point to name when asking the member with this incarnation. */
  heardFrom(incarnation: number): number {
    return this.heardUpTo.get(incarnation) ?? 0;
  }

  newsAfter(sequence: number): MarkNews {
    if (sequence === this.sequence) return null;
    const marks: Mark[] = [];
    for (const [name, mark] of this.known) if (mark.sequence > sequence) marks.push([name, mark.version]);
    return { upTo: this.sequence, marks };
  }

  hear(incarnation: number, news: MarkNews): void {
    if (!news) return;
    for (const mark of news.marks) this.add(mark);
    this.heardUpTo.set(incarnation, Math.max(news.upTo, this.heardFrom(incarnation)));
  }

  /** The members of a new view are asked from the start, which also forgets those that are gone. */
  forgetPeers(): void {
    this.heardUpTo.clear();
  }

  hasSwept([name, version]: Mark): boolean {
    const mark = this.known.get(name);
    return (this.retired.get(name) ?? 0) >= version || (mark?.swept === true && mark.version >= version);
  }

  /** For marks that every member has swept. */
  retire(marks: readonly Mark[]): void {
    for (const [name, version] of marks) {
      if (this.known.get(name)?.version === version) this.known.delete(name);
      this.retired.delete(name);
      this.retired.set(name, version);
    }
    for (const name of this.retired.keys()) {
      if (this.retired.size <= MARKS_MAX) break;
      this.retired.delete(name);
    }
    const prefixes = [...this.known.keys()].filter((name) => name[0] === 'p');
    this.prefixLengths = new Set(prefixes.map((name) => name.length - 1));
  }

  private isAbove(name: string, since: number): boolean {
    return (this.known.get(name)?.version ?? 0) > since;
  }

  /** The tenant with the most marks pays for it. */
  private mergeOldest(): void {
    const byTenant = new Map<string, Mark[]>();
    for (const [name, { version }] of this.known) {
      const tenant = tenantPrefixOf(name.slice(1));
      const marks = byTenant.get(tenant) ?? [];
      marks.push([name, version]);
      byTenant.set(tenant, marks);
    }
    const [tenant, marks] = [...byTenant].reduce((a, b) => (b[1].length > a[1].length ? b : a));
    if (marks.length < 4) return;
    const oldest = marks.slice(0, marks.length >> 1);
    for (const [name] of oldest) this.known.delete(name);
    this.add([prefixMark(tenant), oldest.reduce((highest, [, version]) => Math.max(highest, version), 0)]);
  }
}
