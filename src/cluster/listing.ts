import { UnavailableError } from '../base/errors.js';
import { compareKeys } from '../base/key-order.js';
import { nextTurn, type Runtime } from '../base/runtime.js';
import type { Network } from './network.js';
import type { Consistency } from './tally.js';
import { SCAN_TIMEOUT_MS } from './timing.js';
import type { Member, Topology } from './types.js';
import { majority } from './view.js';

const KEYS_PER_SLICE = 512;
const WATCH_MS = 250;

export interface ListingOptions<Request, Reply, Entry> {
  topology: Topology;
  network: Network;
  runtime: Runtime;
  /** The peer call, which `scanHere` answers. */
  method: string;
  scanHere(request: Request): Promise<Reply>;
  /** Ascending by key. */
  entriesOf(reply: Reply): Entry[];
  keyOf(entry: Entry): string;
  /** How many listings this node runs at a time. */
  listingsMax: number;
}

/** The confirmed view in which a member answered: null if in none, and undefined if it does not say. */
type AnsweredView = string | null | undefined;

/** A key, and what each member that has it holds. */
export interface Row<Entry> {
  key: string;
  copies: { memberId: string; view: AnsweredView; entry: Entry }[];
}

export interface Walk<Request, Entry> {
  /** How many of all members must answer. */
  consistency: Consistency;
  /** Where the first batch starts. */
  after: string;
  /** The request for the keys above `after`, or undefined to stop. */
  requestFor(after: string, batch: number): Promise<Request | undefined> | Request | undefined;
  /** Gets the rows in order, a slice at a time. False stops the listing. */
  visit(rows: Row<Entry>[], failedIds: readonly string[]): Promise<boolean>;
}

interface Answer<Entry> {
  memberId: string;
  view: AnsweredView;
  entries: Entry[];
  more: boolean;
}

/**
 * Lists what all members hold, in batches. Each member gives its next entries, and those up to the point where one of
 * the lists was cut are merged. Only one batch is kept, so memory does not grow with the length of the listing.
 */
export class Listing<Request, Reply extends { more: boolean; view?: AnsweredView }, Entry> {
  private running = 0;

  constructor(private readonly options: ListingOptions<Request, Reply, Entry>) {
    options.network.handle(options.method, options.scanHere);
  }

  /** `partialNodes` are the members that gave no answer. Rejects with an `UnavailableError` if they are too many. */
  async walk(walk: Walk<Request, Entry>): Promise<{ isStopped: boolean; partialNodes: string[] }> {
    const { listingsMax } = this.options;
    if (this.running >= listingsMax) throw new UnavailableError(`${listingsMax} listings are already running`);
    const partialNodes: string[] = [];
    this.running++;
    try {
      return { isStopped: !(await this.runBatches(walk, partialNodes)), partialNodes };
    } finally {
      this.running--;
    }
  }

  /** True if it came to the end. */
  private async runBatches(walk: Walk<Request, Entry>, failedIds: string[]): Promise<boolean> {
    const { topology, runtime, keyOf } = this.options;
    let members: Member[] | undefined;
    for (let batch = 0, { after } = walk; ; batch++) {
      const request = await walk.requestFor(after, batch);
      if (request === undefined) return false;
      members ??= topology.members();
      const answers = await this.askAll(members, request, failedIds);
      const needed = { one: 1, quorum: majority(members.length), all: members.length }[walk.consistency];
      if (answers.length < needed) {
        const silent = failedIds.join(', ');
        throw new UnavailableError(`the listing needs ${needed} of ${members.length} nodes; no answer from ${silent}`);
      }
      for (const rows of merge(answers, keyOf)) {
        if (!(await walk.visit(rows, failedIds))) return false;
        after = rows[rows.length - 1].key;
        await nextTurn(runtime);
      }
      if (!answers.some(({ more }) => more)) return true;
    }
  }

  /** Adds the members that fail to `failedIds`, and does not ask those again. */
  private async askAll(members: Member[], request: Request, failedIds: string[]): Promise<Answer<Entry>[]> {
    const answers: Answer<Entry>[] = [];
    const collect = (member: Member) =>
      this.ask(member, request).then(
        (reply) =>
          answers.push({
            memberId: member.id,
            view: reply.view,
            entries: this.options.entriesOf(reply),
            more: reply.more,
          }),
        () => failedIds.push(member.id),
      );
    await Promise.all(members.filter(({ id }) => !failedIds.includes(id)).map(collect));
    failedIds.sort();
    return answers;
  }

  private ask(member: Member, request: Request): Promise<Reply> {
    const { topology, network, runtime, method, scanHere } = this.options;
    if (member.id === topology.self.id) return scanHere(request);
    return new Promise((resolve, reject) => {
      // A scan may take long, so it is the member's silence, and not the time-out, that tells of a frozen peer.
      let stopWatching: (() => void) | undefined;
      const watch = (): void => {
        if (topology.isReachable(member)) stopWatching = runtime.after(WATCH_MS, watch);
        else reject(new UnavailableError(`${member.id} is unreachable`));
      };
      watch();
      if (stopWatching === undefined) return;
      network
        .call<Reply>(member.address, method, request, { timeoutMs: SCAN_TIMEOUT_MS, bulk: true })
        .then(resolve, reject)
        .finally(() => stopWatching?.());
    });
  }
}

/** Slices of the rows in order, as far as every answer is known to be complete. No slice is empty. */
function* merge<Entry>(answers: Answer<Entry>[], keyOf: (entry: Entry) => string): Generator<Row<Entry>[]> {
  const cursors = answers.map((answer) => ({ ...answer, at: 0 }));
  let rows: Row<Entry>[] = [];
  while (!cursors.some(({ entries, at, more }) => more && at === entries.length)) {
    const open = cursors.filter(({ entries, at }) => at < entries.length);
    if (open.length === 0) break;
    const keys = open.map(({ entries, at }) => keyOf(entries[at]));
    const key = keys.reduce((lowest, each) => (compareKeys(each, lowest) < 0 ? each : lowest));
    const holders = open.filter((_, index) => keys[index] === key);
    rows.push({
      key,
      copies: holders.map((holder) => ({
        memberId: holder.memberId,
        view: holder.view,
        entry: holder.entries[holder.at++],
      })),
    });
    if (rows.length === KEYS_PER_SLICE) {
      yield rows;
      rows = [];
    }
  }
  if (rows.length > 0) yield rows;
}
