// A group is the operations at the head of a queue that make one read, one plain write or one round.

import { noteGarbage } from '../../base/garbage.js';
import { Draft } from '../../kv/atomic/draft.js';
import { NoRoomError } from '../../kv/atomic/updates.js';
import { keepValue } from '../../kv/found.js';
import { decodeMetadata, hasTags, NO_TAGS } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import { type KeyWrite, keysOf } from '../../kv/service.js';
import type { Hit } from '../../kv/types.js';
import { SMALL_BYTES_MAX, VALUE_COPIES } from '../../net/admission.js';
import { failureOf } from './failures.js';
import { isRead, type Operation, perform } from './plan.js';
import { draftForPuts, failureOfWrite, writeOf } from './put-run.js';
import { bytesIn, type Reply } from './reply.js';
import { type Running, tryHoldMade } from './request.js';
import type { Services } from './services.js';

/** A group ends early once its operations have gone over this much of a value, so that others get a turn. */
const GROUP_BYTES_MAX = 8 * 1024 * 1024;
/** An operation may make a value or a reply this much larger without asking for memory. */
const COVERED_BYTES = 1024;

export interface Job {
  operation: Operation;
  running: Running;
  index: number;
  /** Whether the key had a value when the operation last ran. */
  isHit: boolean;
}

export interface KeyQueue {
  key: string;
  /** In order. The first `atWork` are under way. */
  jobs: Job[];
  atWork: number;
  /** The size of a value for which there was no memory. The queue then waits until its first job is given some. */
  parkedBytes: number;
  hasRoom: boolean;
}

export type Kind = 'get' | 'head' | 'put';

/** Each group ends in one of these. */
interface GroupEnds {
  finish(queue: KeyQueue, replies: Reply[]): void;
  park(queue: KeyQueue, bytes: number): void;
}

/** Undefined for a round, which can take in every kind of operation. */
export function formGroup(queue: KeyQueue): Kind | undefined {
  const first = queue.jobs[0].operation;
  let kind = first.access === 'edit' || first.access === 'remove' ? undefined : first.access;
  for (queue.atWork = 1; queue.atWork < queue.jobs.length && !queue.hasRoom; queue.atWork++) {
    const next = queue.jobs[queue.atWork].operation;
    if (next.keyspace !== first.keyspace) break;
    if (kind === 'put' ? next.access !== 'put' : kind !== undefined && !isRead(next)) break;
    if (kind === 'head' && next.access === 'get') kind = 'get';
  }
  return kind;
}

export class Groups {
  constructor(
    private readonly services: Services,
    private readonly queues: GroupEnds,
  ) {}

  send(kind: Kind | undefined, keyspace: Keyspace, queues: KeyQueue[]): void {
    if (kind === 'put') this.write(keyspace, queues);
    else if (kind !== undefined) this.read(kind, keyspace, queues);
  }

  private read(kind: 'get' | 'head', keyspace: Keyspace, queues: KeyQueue[]): void {
    const keys = keysOf(keyspace);
    for (const { key } of queues) keys.addText(key);
    const isRepeat = kind === 'get' && queues[0].parkedBytes > 0;
    this.services.values.readMany(keys, isRepeat ? 'again' : kind, 'quorum', {
      wants: (index, { size }) =>
        queues[index].hasRoom || queues[index].jobs[0].running.request.batch.ticket.tryHoldValue(size),
      hit: (index, hit) => {
        if (kind === 'get' && !hit.bytes) this.queues.park(queues[index], hit.size);
        else this.conclude(queues[index], this.runIfRoom(queues[index], draftOf(hit)));
      },
      miss: (index) => this.conclude(queues[index], this.runIfRoom(queues[index], new Draft())),
      fail: (index, error) => this.fail(queues[index], failureOf(error, this.services.log)),
      done() {},
    });
  }

  /** Only the last of a queue's puts is written, since nobody could tell the difference. */
  private write(keyspace: Keyspace, candidates: KeyQueue[]): void {
    const queues: KeyQueue[] = [];
    const writes: KeyWrite[] = [];
    const replies: Reply[][] = [];
    for (const queue of candidates) {
      const draft = draftForPuts();
      const results = this.runGroup(queue, draft);
      const write = writeOf(queue.key, draft);
      if (!write) {
        this.queues.finish(queue, results);
        continue;
      }
      queues.push(queue);
      replies.push(results);
      writes.push(write);
    }
    this.services.values.writeMany(keyspace, writes, 'quorum', {
      written: (index) => this.conclude(queues[index], replies[index]),
      fail: (index, error) => this.fail(queues[index], failureOfWrite(error, this.services.log)),
      done() {},
    });
  }

  edit(queue: KeyQueue): void {
    const { values, log } = this.services;
    const { operation, running } = queue.jobs[0];
    const isBlind = queue.jobs.every((job, at) => at >= queue.atWork || job.operation.access === 'remove');
    const wantsValue = (bytes: number): boolean =>
      queue.hasRoom || running.request.batch.ticket.tryHoldReply(VALUE_COPIES * bytes);
    values
      .edit(operation.keyspace, queue.key, (draft) => this.runIfRoom(queue, draft), isBlind ? undefined : wantsValue)
      .then(
        (outcome) => this.conclude(queue, outcome),
        (error) =>
          error instanceof NoRoomError ? this.queues.park(queue, error.bytes) : this.fail(queue, failureOf(error, log)),
      );
  }

  /**
   * A short command can make a large value, and a small value a large reply. If there is no memory for that, the group
   * is undone, and the result is the bytes that it needs.
   */
  private runIfRoom(queue: KeyQueue, draft: Draft): Reply[] | number {
    const { state, size } = draft;
    const replies = this.runGroup(queue, draft);
    const madeBytes = Math.max(0, draft.size - size) + Math.max(0, bytesIn(replies) - size);
    if (madeBytes <= COVERED_BYTES * Math.max(1, replies.length)) return replies;
    noteGarbage(madeBytes);
    if (queue.hasRoom || tryHoldMade(queue.jobs[0].running.request.batch, madeBytes)) return replies;
    draft.state = state;
    return Math.min(size + madeBytes, this.services.replyBytesMax);
  }

  private conclude(queue: KeyQueue, outcome: Reply[] | number): void {
    if (typeof outcome === 'number') this.queues.park(queue, outcome);
    else {
      if (outcome.length > 1) this.noteMerged(queue, outcome.length);
      this.queues.finish(queue, outcome);
    }
  }

  /** The service saw the whole group as one use of its key. This counts its other reads and writes. */
  private noteMerged({ key, jobs }: KeyQueue, done: number): void {
    const merged = { hits: 0, misses: 0, writes: 0 };
    let uses = 0;
    for (let at = 0; at < done; at++) {
      const { operation, isHit } = jobs[at];
      if (operation.access === 'head' || uses++ === 0) continue;
      if (operation.access !== 'get') merged.writes++;
      else if (isHit) merged.hits++;
      else merged.misses++;
    }
    if (uses > 1) this.services.values.noteMerged(jobs[0].operation.keyspace, key, merged);
  }

  /** It may stop early. The rest then go in the next group. */
  private runGroup({ jobs, atWork }: KeyQueue, draft: Draft): Reply[] {
    const { services } = this;
    const replies: Reply[] = [];
    for (let at = 0, replyBytes = 0, valueBytes = 0; at < atWork; at++) {
      const { operation } = jobs[at];
      if (replyBytes > SMALL_BYTES_MAX || valueBytes > GROUP_BYTES_MAX) break;
      if (operation.scriptsOf !== undefined && services.scripts.waitMsOf(operation.scriptsOf) > 0) break;
      jobs[at].isHit = draft.entry !== undefined;
      const reply = perform(operation, draft, services);
      replies.push(reply);
      if (at + 1 === atWork) break;
      replyBytes += bytesIn(reply);
      valueBytes += draft.size;
    }
    return replies;
  }

  private fail(queue: KeyQueue, failure: Reply): void {
    this.queues.finish(queue, new Array(queue.atWork).fill(failure));
  }
}

function draftOf(hit: Hit): Draft {
  return Draft.ofHit(hit, hit.bytes && keepValue(hit), hasTags(hit.meta) ? decodeMetadata(hit.meta).tags : NO_TAGS);
}
