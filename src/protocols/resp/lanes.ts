// A connection's operations take effect in order for each key, and those on different keys travel together. So each
// key in use has a lane, from which one group of operations is under way at a time.
import { noteGarbage } from '../../base/garbage.js';
import { Draft } from '../../kv/atomic/draft.js';
import { NoRoomError } from '../../kv/atomic/updates.js';
import { keepValue } from '../../kv/found.js';
import { decodeMetadata, hasTags, NO_TAGS } from '../../kv/metadata.js';
import { type KeyWrite, keysOf } from '../../kv/service.js';
import type { Hit } from '../../kv/types.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { failureOf, replyTooLarge } from './failures.js';
import { isRead, type Operation, perform, type Work } from './plan.js';
import { draftForPuts, failureOfWrite, isPlainPut, PutRun, writeOf } from './put-run.js';
import { bytesIn, type Reply } from './reply.js';
import { type Request, type Running, setReply, tryHoldMade } from './request.js';
import type { Services } from './services.js';
import { COPIES } from './wire/input-room.js';

/** Of one connection. A command with more keys takes them in turns. */
export const KEYS_AT_WORK_MAX = 1024;
/** A group ends early once its operations have gone over this much of a value, so that others get a turn. */
const GROUP_BYTES_MAX = 8 * 1024 * 1024;
/** An operation's weight covers this much of what it makes. */
const COVERED_BYTES = 1024;

interface Job {
  operation: Operation;
  running: Running;
  index: number;
}

interface Lane {
  key: string;
  /** In order. The first `atWork` are under way. */
  jobs: Job[];
  atWork: number;
  /** The size of a value for which there was no memory. The lane then waits until its first job is given some. */
  parkedBytes: number;
  hasRoom: boolean;
}

type Kind = 'get' | 'head' | 'put';

export class Lanes {
  private readonly lanes = new Map<string, Lane>();
  private ready: Lane[] = [];
  private readonly parked = new Set<Lane>();
  private busy = 0;
  /** Those of the busy ones that wait for their tenant's time for scripts. */
  private resting = 0;
  private run: PutRun | undefined;

  constructor(
    private readonly services: Services,
    /** There is something to `dispatch`, or all that can end has ended. */
    private readonly wake: () => void,
  ) {}

  get isEmpty(): boolean {
    return this.lanes.size === 0 && this.run === undefined;
  }

  get hasParked(): boolean {
    return this.parked.size > 0;
  }

  get hasResting(): boolean {
    return this.resting > 0;
  }

  /** Nothing more happens until a parked lane gets memory. */
  get isStuck(): boolean {
    return this.parked.size > 0 && this.busy === 0 && this.ready.length === 0;
  }

  /** For a command whose reply is that of its work. */
  start(request: Request, work: Work): void {
    const { keyspace } = work.operations[0];
    const isPut = isPlainPut(work);
    if (isPut && this.isEmpty) this.run = new PutRun(keyspace, this.services, this.endRun);
    const unsent = isPut && this.run?.keyspace === keyspace ? this.run.unsent : undefined;
    if (unsent) unsent.push({ request, work });
    else this.add(request, work, setReply);
  }

  /** The work has at least one operation, and at most one for each key. `parkedBytes` is for a read that found no room. */
  add(request: Request, work: Work, done: Running['done'], parkedBytes = 0): void {
    if (this.run) this.giveLanesTo(this.run);
    const { operations } = work;
    const running: Running = { request, work, replies: [], repliesLeft: operations.length, replyBytes: 0, done };
    for (let index = 0; index < operations.length; index++) {
      const job = { operation: operations[index], running, index };
      const { key } = job.operation;
      if (this.lanes.get(key)?.jobs.push(job)) continue;
      const lane = { key, jobs: [job], atWork: 0, parkedBytes, hasRoom: false };
      this.lanes.set(key, lane);
      if (parkedBytes > 0) this.parked.add(lane);
      else this.ready.push(lane);
    }
  }

  dispatch(): void {
    this.run?.send();
    if (this.ready.length === 0) return;
    let [kind, keyspace, group]: [Kind | undefined, string, Lane[]] = [undefined, '', []];
    for (const lane of this.ready.splice(0, KEYS_AT_WORK_MAX - this.busy)) {
      this.busy++;
      const { operation } = lane.jobs[0];
      if (operation.scriptsOf !== undefined && this.rest(lane, operation.scriptsOf)) continue;
      const next = this.formGroup(lane);
      if (next === undefined) this.edit(lane);
      else if (next === kind && operation.keyspace === keyspace) group.push(lane);
      else {
        this.send(kind, keyspace, group);
        [kind, keyspace, group] = [next, operation.keyspace, [lane]];
      }
    }
    this.send(kind, keyspace, group);
  }

  /** What the values that hold up this request add up to. */
  parkedBytesOf(request: Request): number {
    return this.parkedFor(request).reduce((sum, lane) => sum + lane.parkedBytes, 0);
  }

  /** The request has the memory now, or fails for lack of it. */
  unpark(request: Request, failure?: Reply): void {
    for (const lane of this.parkedFor(request)) {
      this.parked.delete(lane);
      lane.hasRoom = true;
      if (failure === undefined) this.ready.push(lane);
      else {
        this.busy++;
        this.finish(lane, [failure]);
      }
    }
    this.wake();
  }

  private readonly endRun = (): void => {
    this.run = undefined;
    this.wake();
  };

  private giveLanesTo(run: PutRun): void {
    this.run = undefined;
    for (const { request, work } of run.unsent ?? []) this.add(request, work, setReply);
    if (run.unsent) return;
    for (const { key } of run.writes) this.lanes.set(key, { key, jobs: [], atWork: 0, parkedBytes: 0, hasRoom: false });
    const held = [...this.lanes.values()];
    this.busy += held.length;
    run.onEnd = () => {
      for (const lane of held) this.finish(lane, []);
    };
  }

  /** `request` is first in line. The GETs of runs join a lane as their answers come, so it may have to move up. */
  private parkedFor(request: Request): Lane[] {
    return [...this.parked].filter(({ jobs }) => {
      const at = jobs.findIndex((job) => job.running.request === request);
      if (at > 0) jobs.unshift(...jobs.splice(at, 1));
      return at >= 0;
    });
  }

  /** False if the tenant's scripts may run now. */
  private rest(lane: Lane, tenant: string): boolean {
    const waitMs = this.services.scripts.waitMsOf(tenant);
    if (waitMs === 0) return false;
    this.resting++;
    setTimeout(() => {
      this.resting--;
      this.finish(lane, []);
    }, waitMs);
    return true;
  }

  /** Undefined for a round, which can take in every kind of operation. */
  private formGroup(lane: Lane): Kind | undefined {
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

  private send(kind: Kind | undefined, keyspace: string, lanes: Lane[]): void {
    if (kind === 'put') this.write(keyspace, lanes);
    else if (kind !== undefined) this.read(kind, keyspace, lanes);
  }

  private read(kind: 'get' | 'head', keyspace: string, lanes: Lane[]): void {
    const keys = keysOf(keyspace);
    for (const { key } of lanes) keys.addText(key);
    const isRepeat = kind === 'get' && lanes[0].parkedBytes > 0;
    this.services.values.readMany(keys, isRepeat ? 'again' : kind, 'quorum', {
      wants: (index, { size }) =>
        lanes[index].hasRoom || lanes[index].jobs[0].running.request.batch.ticket.tryHoldValue(size),
      hit: (index, hit) => {
        if (kind === 'get' && !hit.bytes) this.park(lanes[index], hit.size);
        else this.conclude(lanes[index], this.runIfRoom(lanes[index], draftOf(hit)));
      },
      miss: (index) => this.conclude(lanes[index], this.runIfRoom(lanes[index], new Draft())),
      fail: (index, error) => this.fail(lanes[index], failureOf(error, this.services.log)),
      done() {},
    });
  }

  /** Of a lane's puts only the last is written, since nobody could tell the difference. */
  private write(keyspace: string, candidates: Lane[]): void {
    const lanes: Lane[] = [];
    const writes: KeyWrite[] = [];
    const replies: Reply[][] = [];
    for (const lane of candidates) {
      const draft = draftForPuts();
      const results = this.runGroup(lane, draft);
      const write = writeOf(lane.key, draft);
      if (!write) {
        this.finish(lane, results);
        continue;
      }
      lanes.push(lane);
      replies.push(results);
      writes.push(write);
    }
    this.services.values.writeMany(keyspace, writes, 'quorum', {
      written: (index) => this.finish(lanes[index], replies[index]),
      fail: (index, error) => this.fail(lanes[index], failureOfWrite(error, this.services.log)),
      done() {},
    });
  }

  private edit(lane: Lane): void {
    const { values, log } = this.services;
    const { operation, running } = lane.jobs[0];
    const isBlind = lane.jobs.every((job, at) => at >= lane.atWork || job.operation.access === 'remove');
    const wantsValue = (bytes: number): boolean =>
      lane.hasRoom || running.request.batch.ticket.tryHoldReply(COPIES * bytes);
    values
      .edit(operation.keyspace, lane.key, (draft) => this.runIfRoom(lane, draft), isBlind ? undefined : wantsValue)
      .then(
        (outcome) => this.conclude(lane, outcome),
        (error) =>
          error instanceof NoRoomError ? this.park(lane, error.bytes) : this.fail(lane, failureOf(error, log)),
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
    if (typeof outcome === 'number') this.park(lane, outcome);
    else this.finish(lane, outcome);
  }

  /** It may stop early. The rest then go in the next group. */
  private runGroup({ jobs, atWork }: Lane, draft: Draft): Reply[] {
    const { services } = this;
    const replies: Reply[] = [];
    for (let at = 0, replyBytes = 0, valueBytes = 0; at < atWork; at++) {
      const { operation } = jobs[at];
      if (replyBytes > SMALL_BYTES_MAX || valueBytes > GROUP_BYTES_MAX) break;
      if (operation.scriptsOf !== undefined && services.scripts.waitMsOf(operation.scriptsOf) > 0) break;
      const reply = perform(operation, draft, services);
      replies.push(reply);
      if (at + 1 === atWork) break;
      replyBytes += bytesIn(reply);
      valueBytes += draft.size;
    }
    return replies;
  }

  private fail(lane: Lane, failure: Reply): void {
    this.finish(lane, new Array(lane.atWork).fill(failure));
  }

  private park(lane: Lane, bytes: number): void {
    lane.parkedBytes = Math.max(1, bytes);
    this.parked.add(lane);
    this.busy--;
    this.wake();
  }

  /** `replies` are those of the lane's first jobs. */
  private finish(lane: Lane, replies: Reply[]): void {
    const { jobs } = lane;
    const isLast = replies.length === jobs.length;
    this.busy--;
    if (isLast) this.lanes.delete(lane.key);
    else {
      lane.jobs = jobs.slice(replies.length);
      if (replies.length > 0) [lane.hasRoom, lane.parkedBytes] = [false, 0];
      this.ready.push(lane);
    }
    for (let at = 0; at < replies.length; at++) this.settle(jobs[at], replies[at]);
    this.wake();
  }

  private settle({ running, index, operation }: Job, reply: Reply): void {
    const { request, work, replies } = running;
    const { replyBytesMax } = this.services;
    // A reply that tells of a change is never withheld.
    if (isRead(operation)) running.replyBytes += bytesIn(reply);
    replies[index] = isRead(operation) && running.replyBytes > replyBytesMax ? replyTooLarge(replyBytesMax) : reply;
    if (--running.repliesLeft === 0) running.done(request, work.combine ? work.combine(replies) : replies[0]);
  }
}

function draftOf(hit: Hit): Draft {
  return Draft.ofHit(hit, hit.bytes && keepValue(hit), hasTags(hit.meta) ? decodeMetadata(hit.meta).tags : NO_TAGS);
}
