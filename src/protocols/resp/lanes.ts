// A connection's operations take effect in order for each key, and those on different keys travel together. So each
// key in use has a lane, from which one group of operations is under way at a time.
import type { Keyspace } from '../../kv/rules.js';
import { replyTooLarge } from './failures.js';
import { formGroup, Groups, type Job, type Kind, type Lane } from './groups.js';
import { isRead, type Work } from './plan.js';
import { isPlainPut, PutRun } from './put-run.js';
import { bytesIn, type Reply } from './reply.js';
import { type Request, type Running, setReply } from './request.js';
import type { Services } from './services.js';

/** Of one connection. A command with more keys takes them in turns. */
export const KEYS_AT_WORK_MAX = 1024;

export class Lanes {
  private readonly lanes = new Map<string, Lane>();
  private ready: Lane[] = [];
  private readonly parked = new Set<Lane>();
  private readonly groups: Groups;
  private busy = 0;
  /** Those of the busy ones that wait for their tenant's time for scripts. */
  private resting = 0;
  private run: PutRun | undefined;

  constructor(
    private readonly services: Services,
    /** There is something to `dispatch`, or all that can end has ended. */
    private readonly wake: () => void,
  ) {
    this.groups = new Groups(services, this);
  }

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
      const job = { operation: operations[index], running, index, isHit: false };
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
    let [kind, keyspace, group]: [Kind | undefined, Keyspace, Lane[]] = [
      undefined,
      this.ready[0].jobs[0].operation.keyspace,
      [],
    ];
    for (const lane of this.ready.splice(0, KEYS_AT_WORK_MAX - this.busy)) {
      this.busy++;
      const { operation } = lane.jobs[0];
      if (operation.scriptsOf !== undefined && this.rest(lane, operation.scriptsOf)) continue;
      const next = formGroup(lane);
      if (next === undefined) this.groups.edit(lane);
      else if (next === kind && operation.keyspace === keyspace) group.push(lane);
      else {
        this.groups.send(kind, keyspace, group);
        [kind, keyspace, group] = [next, operation.keyspace, [lane]];
      }
    }
    this.groups.send(kind, keyspace, group);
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

  park(lane: Lane, bytes: number): void {
    lane.parkedBytes = Math.max(1, bytes);
    this.parked.add(lane);
    this.busy--;
    this.wake();
  }

  /** `replies` are those of the lane's first jobs. */
  finish(lane: Lane, replies: Reply[]): void {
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
