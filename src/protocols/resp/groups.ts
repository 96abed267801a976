// A group is the operations at the head of a lane that make one read, one plain write or one round.

import { noteGarbage } from '../../base/garbage.js';
import { Draft } from '../../kv/atomic/draft.js';
import { NoRoomError } from '../../kv/atomic/updates.js';
import { keepValue } from '../../kv/found.js';
import { decodeMetadata, hasTags, NO_TAGS } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import { type KeyWrite, keysOf } from '../../kv/service.js';
import type { Hit } from '../../kv/types.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { failureOf } from './failures.js';
import { isRead, type Operation, perform } from './plan.js';
import { draftForPuts, failureOfWrite, writeOf } from './put-run.js';
import { bytesIn, type Reply } from './reply.js';
import { type Running, tryHoldMade } from './request.js';
import type { Services } from './services.js';
import { VALUE_COPIES } from '../../net/admission.js';

/** A group ends early once its operations have gone over this much of a value, so that others get a turn. */
const GROUP_BYTES_MAX = 8 * 1024 * 1024;
/** An operation's weight covers this much of what it makes. */
const COVERED_BYTES = 1024;

export interface Job {
  operation: Operation;
  running: Running;
  index: number;
  /** Whether the key had a value when the operation last ran. */
  isHit: boolean;
}

export interface Lane {
  key: string;
  /** In order. The first `atWork` are under way. */
  jobs: Job[];
  atWork: number;
  /** The size of a value for which there was no memory. The lane then waits until its first job is given some. */
  parkedBytes: number;
  hasRoom: boolean;
}

export type Kind = 'get' | 'head' | 'put';

/** Each group ends in one of these. */
interface GroupEnds {
  finish(lane: Lane, replies: Reply[]): void;
  park(lane: Lane, bytes: number): void;
}

/** Undefined for a round, which can take in every kind of operation. */
export function formGroup(lane: Lane): Kind | undefined {
  const first = lane.jobs[0].operation;
  let kind = first.access === 'edit' || first.access === 'remove' ? undefined : first.access;
  for (lane.atWork = 1; lane.atWork < lane.jobs.length && !lane.hasRoom; lane.atWork++) {
    const next = lane.jobs[lane.atWork].operation;
    if (next.keyspace !== first.keyspace) break;
    if (kind === 'put' ? next.access !== 'put' : kind !== undefined && !isRead(next)) break;
    if (kind === 'head' && next.access === 'get') kind = 'get';
  }
  return kind;
}

export class Groups {
  constructor(
    private readonly services: Services,
    private readonly lanes: GroupEnds,
  ) {}

  send(kind: Kind | undefined, keyspace: Keyspace, lanes: Lane[]): void {
    if (kind === 'put') this.write(keyspace, lanes);
    else if (kind !== undefined) this.read(kind, keyspace, lanes);
  }

  private read(kind: 'get' | 'head', keyspace: Keyspace, lanes: Lane[]): void {
    const keys = keysOf(keyspace);
    for (const { key } of lanes) keys.addText(key);
    const isRepeat = kind === 'get' && lanes[0].parkedBytes > 0;
    this.services.values.readMany(keys, isRepeat ? 'again' : kind, 'quorum', {
      wants: (index, { size }) =>
        lanes[index].hasRoom || lanes[index].jobs[0].running.request.batch.ticket.tryHoldValue(size),
      hit: (index, hit) => {
        if (kind === 'get' && !hit.bytes) this.lanes.park(lanes[index], hit.size);
        else this.conclude(lanes[index], this.runIfRoom(lanes[index], draftOf(hit)));
      },
      miss: (index) => this.conclude(lanes[index], this.runIfRoom(lanes[index], new Draft())),
      fail: (index, error) => this.fail(lanes[index], failureOf(error, this.services.log)),
      done() {},
    });
  }

  /** Of a lane's puts only the last is written, since nobody could tell the difference. */
  private write(keyspace: Keyspace, candidates: Lane[]): void {
    const lanes: Lane[] = [];
    const writes: KeyWrite[] = [];
    const replies: Reply[][] = [];
    for (const lane of candidates) {
      const draft = draftForPuts();
      const results = this.runGroup(lane, draft);
      const write = writeOf(lane.key, draft);
      if (!write) {
        this.lanes.finish(lane, results);
        continue;
      }
      lanes.push(lane);
      replies.push(results);
      writes.push(write);
    }
    this.services.values.writeMany(keyspace, writes, 'quorum', {
      written: (index) => this.conclude(lanes[index], replies[index]),
      fail: (index, error) => this.fail(lanes[index], failureOfWrite(error, this.services.log)),
      done() {},
    });
  }

  edit(lane: Lane): void {
    const { values, log } = this.services;
    const { operation, running } = lane.jobs[0];
    const isBlind = lane.jobs.every((job, at) => at >= lane.atWork || job.operation.access === 'remove');
    const wantsValue = (bytes: number): boolean =>
      lane.hasRoom || running.request.batch.ticket.tryHoldReply(VALUE_COPIES * bytes);
    values
      .edit(operation.keyspace, lane.key, (draft) => this.runIfRoom(lane, draft), isBlind ? undefined : wantsValue)
      .then(
        (outcome) => this.conclude(lane, outcome),
        (error) =>
          error instanceof NoRoomError ? this.lanes.park(lane, error.bytes) : this.fail(lane, failureOf(error, log)),
      );
  }

  /**
   * A short command can make a large value, and a small value a large reply. If there is no memory for that, the group
   * is undone, and the result is the bytes that it needs.
   */
  private runIfRoom(lane: Lane, draft: Draft): Reply[] | number {
    const { state, size } = draft;
    const replies = this.runGroup(lane, draft);
    const madeBytes = Math.max(0, draft.size - size) + Math.max(0, bytesIn(replies) - size);
    if (madeBytes <= COVERED_BYTES * Math.max(1, replies.length)) return replies;
    noteGarbage(madeBytes);
    if (lane.hasRoom || tryHoldMade(lane.jobs[0].running.request.batch, madeBytes)) return replies;
    draft.state = state;
    return Math.min(size + madeBytes, this.services.replyBytesMax);
  }

  private conclude(lane: Lane, outcome: Reply[] | number): void {
    if (typeof outcome === 'number') this.lanes.park(lane, outcome);
    else {
      if (outcome.length > 1) this.noteMerged(lane, outcome.length);
      this.lanes.finish(lane, outcome);
    }
  }

  /** The core has counted a group as one use of its key: the first that does more than look. */
  private noteMerged({ key, jobs }: Lane, done: number): void {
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
  private runGroup({ jobs, atWork }: Lane, draft: Draft): Reply[] {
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

  private fail(lane: Lane, failure: Reply): void {
    this.lanes.finish(lane, new Array(lane.atWork).fill(failure));
  }
}

function draftOf(hit: Hit): Draft {
  return Draft.ofHit(hit, hit.bytes && keepValue(hit), hasTags(hit.meta) ? decodeMetadata(hit.meta).tags : NO_TAGS);
}
