import { ownedText } from '../../base/garbage.js';
import { compareKeys } from '../../base/key-order.js';

export const KEYS_PER_SPAN = 128;
/** Ends a page of long keys early. 500 of the longest stay below it. */
const PAGE_CHARACTERS_MAX = 1024 * 1024;

/** A run of a listing's keys: those after the span before it, up to and including `last`. */
export interface Span {
  /** Undefined if it goes to the end of the listing. */
  last: string | undefined;
  count: number;
  /** It has to be counted again. */
  isStale: boolean;
}

export interface PageQuery {
  /** Only keys above this one count. */
  after: string;
  /** The page is `limit` keys from `offset` on, out of the first `max`. */
  offset: number;
  limit: number;
  max: number;
}

/** Counts a listing's keys up to `max`, and picks the page. It jumps over known spans that lie outside the page. */
export class KeyCount {
  readonly keys: string[] = [];
  /** The spans from `after` on, for the next page to jump over. */
  readonly spans: Span[] = [];
  /** It may pass `max`. */
  matched = 0;
  /** All keys up to this one are counted. */
  position: string;
  isDone = false;
  private characters = 0;
  private open = { count: 0, isStale: false };
  /** The known span that is being counted again. */
  private at = 0;

  /** `known` are the spans from an earlier page. If it is undefined, no spans are recorded either. */
  constructor(
    private readonly query: PageQuery,
    private readonly known: readonly Span[] | undefined,
  ) {
    this.position = query.after;
    this.jump();
  }

  /** About how many keys it takes to get to the next jump, or to be done. */
  get keysWanted(): number {
    const { known, query } = this;
    if (this.isDone) return 1;
    const missing = query.max + 1 - this.matched;
    if (!known) return missing;
    let wanted = -this.open.count;
    for (let at = this.at; at < known.length && wanted < missing; at++) {
      if (at > this.at && this.canJump(known[at], this.matched + wanted)) return Math.max(wanted, 0) + 1;
      wanted += known[at].count;
    }
    return Math.max(missing, 0) + KEYS_PER_SPAN;
  }

  /** Takes the live keys in order. A doubtful one, held by a minority, could go without showing in any log. */
  take(key: string, isDoubtful: boolean): void {
    const { query } = this;
    while (!this.isDone) {
      const last = this.known?.[this.at]?.last;
      if (last === undefined || compareKeys(key, last) <= 0) break;
      this.closeAt(last);
      this.at++;
      this.jump();
    }
    if (this.isDone || compareKeys(key, this.position) <= 0) return;
    if (this.matched >= query.offset && !this.isPageOver(this.matched)) {
      this.keys.push(key);
      this.characters += key.length;
    }
    this.matched++;
    this.position = key;
    if (!this.known) this.isDone = this.matched > query.max;
    else {
      this.open.isStale ||= isDoubtful;
      if (++this.open.count === KEYS_PER_SPAN) this.closeAt(key);
    }
  }

  /** There are no more keys. */
  end(): void {
    if (!this.isDone) this.closeAt(undefined);
  }

  private isPageOver(matched: number): boolean {
    const { offset, limit, max } = this.query;
    return matched >= Math.min(offset + limit, max) || this.characters >= PAGE_CHARACTERS_MAX;
  }

  private canJump({ count, isStale }: Span, matched: number): boolean {
    return !isStale && (matched + count <= this.query.offset || this.isPageOver(matched));
  }

  private jump(): void {
    const { known = [] } = this;
    for (; !this.isDone && this.at < known.length && this.canJump(known[this.at], this.matched); this.at++) {
      this.matched += known[this.at].count;
      this.append({ ...known[this.at] });
    }
  }

  private closeAt(last: string | undefined): void {
    this.append({ ...this.open, last: last && ownedText(last) });
    this.open = { count: 0, isStale: false };
  }

  private append(span: Span): void {
    const before = this.spans.at(-1);
    if (before && before.count + span.count <= KEYS_PER_SPAN) {
      before.last = span.last;
      before.count += span.count;
      before.isStale ||= span.isStale;
    } else this.spans.push(span);
    this.position = span.last ?? this.position;
    this.isDone = span.last === undefined || this.matched > this.query.max;
  }
}
