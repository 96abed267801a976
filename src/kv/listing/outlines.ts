import { bisect } from '../../base/bisect.js';
import { compareKeys } from '../../base/key-order.js';
import { CallError, type Network } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import type { Consistency, Core } from '../types.js';
import { type ChangesReply, type ChangesRequest, KeyChanges, type LogPoint } from './changes.js';
import type { Span } from './count.js';
import { type KeyFilter, prefixOfFilter } from './filter.js';

const METHOD = 'keys.changes';
/** Without an answer the listing counts all its keys, so it does not wait long. */
const TIMEOUT_MS = 500;
const KEPT = { outlines: 16, characters: 1024 * 1024 };

/** What is listed. Listings by tag are left out, since a write that only changes a key's tags is not logged. */
interface Subject extends Omit<KeyFilter, 'tag'> {
  tenant: string;
  after: string;
  max: number;
  consistency: Consistency;
}

/** The spans of one listing from `after` on, as they were when the members' logs stood at `points`. */
export interface Outline {
  /** The listing, the view and the members that answer. */
  name: string;
  silentIds: string;
  points: LogPoint[];
  after: string;
  spans: Span[];
}

/**
 * Each page tells how many keys match, and may begin at an offset. Counting those anew would cost `max` keys a page, so
 * this keeps the counts of the latest listings, and asks the members where keys have come or gone since.
 */
export class KeyOutlines {
  /** Oldest first. */
  private readonly kept: Outline[] = [];
  private readonly changes: KeyChanges;

  constructor(
    private readonly core: Core,
    private readonly network: Network,
  ) {
    this.changes = new KeyChanges(core);
    network.handle<ChangesRequest>(METHOD, (request) => this.changes.since(request));
  }

  /** What is known from `after` on, which may be nothing. Undefined if a member does not answer. */
  async take(subject: Subject): Promise<Outline | undefined> {
    const { tenant, after, max, consistency } = subject;
    const { topology } = this.core;
    const { formation, view } = this.core.progress();
    const members = topology.members();
    const asked = members.filter((member) => topology.isReachable(member));
    const silent = members.filter((member) => !asked.includes(member)).map(({ id }) => id);
    const incarnations = asked.map(({ incarnation }) => incarnation);
    const filter = [subject.pattern, subject.isAlsoText, subject.prefix];
    const name = JSON.stringify([tenant, filter, max, consistency, formation, view, incarnations]);
    const old = this.takeNearest(name, after);
    const prefix = prefixOfFilter(subject);
    const replies = await Promise.all(
      asked.map((member, place) => this.ask(member, { tenant, prefix, since: old?.points[place] ?? null })),
    ).catch((error: unknown) => {
      if (!(error instanceof CallError)) throw error;
    });
    if (!replies) return undefined;
    const points = replies.map(({ now }) => now);
    return { name, silentIds: silent.sort().join(), points, after, spans: old ? update(old, replies, after) : [] };
  }

  /** `partialNodes` are the members that did not help to count `spans`. */
  keep(outline: Outline, spans: Span[], partialNodes: readonly string[]): void {
    if (partialNodes.join() !== outline.silentIds) return;
    const { kept } = this;
    kept.push({ ...outline, spans });
    const characters = (): number => kept.reduce((sum, each) => sum + charactersOf(each), 0);
    while (kept.length > KEPT.outlines || characters() > KEPT.characters) kept.shift();
  }

  private takeNearest(name: string, after: string): Outline | undefined {
    const nearest = this.kept
      .filter((each) => each.name === name && compareKeys(each.after, after) <= 0)
      .filter(({ spans }) => placeOf(spans, after) < spans.length)
      .sort((left, right) => compareKeys(left.after, right.after))
      .at(-1);
    return nearest && this.kept.splice(this.kept.indexOf(nearest), 1)[0];
  }

  private async ask(member: Member, request: ChangesRequest): Promise<ChangesReply> {
    if (member.id === this.core.topology.self.id) return this.changes.since(request);
    return this.network.call(member.address, METHOD, request, { timeoutMs: TIMEOUT_MS, bulk: true });
  }
}

function charactersOf({ spans }: Outline): number {
  return spans.reduce((sum, { last = '' }) => sum + last.length, 0);
}

/** The old spans above `after`, with those marked in which a key has come or gone. */
function update(old: Outline, replies: readonly ChangesReply[], after: string): Span[] {
  const { spans } = old;
  for (const { keys } of replies) {
    if (keys === null) return [];
    for (const key of keys) {
      const span = compareKeys(key, after) > 0 ? spans.at(placeOf(spans, key)) : undefined;
      if (span) span.isStale = true;
    }
  }
  const first = placeOf(spans, after);
  if (after === spans[first].last) return spans.slice(first + 1);
  spans[first].isStale ||= after !== old.after;
  return spans.slice(first);
}

/** Of the span that holds the key; `spans.length` if it is above them all. */
function placeOf(spans: readonly Span[], key: string): number {
  return bisect(spans.length, (at) => {
    const { last } = spans[at];
    return last !== undefined && compareKeys(last, key) < 0;
  });
}
