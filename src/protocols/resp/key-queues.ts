// A connection's operations take effect in order for each key, and those on different keys travel together. So each
// key in use has a queue, from which one group of operations is under way at a time.
import type { Keyspace } from '../../kv/rules.js';
import { replyTooLarge } from './failures.js';
import { formGroup, Groups, type Job, type KeyQueue, type Kind } from './groups.js';
import { isRead, type Work } from './plan.js';
import { isPlainPut, PutRun } from './put-run.js';
import { bytesIn, type Reply } from './reply.js';
import { type Request, type Running, setReply } from './request.js';
import type { Services } from './services.js';

/** For one connection. A command with more keys works through them this many at a time. */
export const KEYS_AT_WORK_MAX = 1024;

export class KeyQueues {
  /** Once set, it is the reply to every operation that has not been sent. */
  refusal: Reply | undefined;
  private readonly queues = new Map<string, KeyQueue>();
  private ready: KeyQueue[] = [];
  /** Those that wait for memory for a value. */
  private readonly parked = new Set<KeyQueue>();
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
    return this.queues.size === 0 && this.run === undefined;
  }

  get hasParked(): boolean {
    return this.parked.size > 0;
  }

  get hasResting(): boolean {
    return this.resting > 0;
  }

  /** Nothing more happens until a parked queue gets memory. */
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
    if (this.run) this.takeOver(this.run);
    const { operations } = work;
    const running: Running = { request, work, replies: [], repliesLeft: operations.length, replyBytes: 0, done };
    for (let index = 0; index < operations.length; index++) {
      const job = { operation: operations[index], running, index, isHit: false };
      const { key } = job.operation;
      if (this.queues.get(key)?.jobs.push(job)) continue;
      const queue = { key, jobs: [job], atWork: 0, parkedBytes, hasRoom: false };
      this.queues.set(key, queue);
      if (parkedBytes > 0) this.parked.add(queue);
      else this.ready.push(queue);
    }
  }

  dispatch(): void {
    this.run?.send();
    if (this.ready.length === 0) return;
    let [kind, keyspace, group]: [Kind | undefined, Keyspace, KeyQueue[]] = [
      undefined,
      this.ready[0].jobs[0].operation.keyspace,
      [],
    ];
    for (const queue of this.ready.splice(0, KEYS_AT_WORK_MAX - this.busy)) {
      this.busy++;
      if (this.refusal !== undefined) {
        this.finish(queue, new Array<Reply>(queue.jobs.length).fill(this.refusal));
        continue;
      }
      const { operation } = queue.jobs[0];
      if (operation.scriptsOf !== undefined && this.rest(queue, operation.scriptsOf)) continue;
      const next = formGroup(queue);
      if (next === undefined) this.groups.edit(queue);
      else if (next === kind && operation.keyspace === keyspace) group.push(queue);
      else {
        this.groups.send(kind, keyspace, group);
        [kind, keyspace, group] = [next, operation.keyspace, [queue]];
      }
    }
    this.groups.send(kind, keyspace, group);
  }

  /** What the values that hold up this request add up to. */
  parkedBytesOf(request: Request): number {
    return this.parkedFor(request).reduce((sum, queue) => sum + queue.parkedBytes, 0);
  }

  /** The request has the memory now, or fails for lack of it. */
  unpark(request: Request, failure?: Reply): void {
    for (const queue of this.parkedFor(request)) {
      this.parked.delete(queue);
      queue.hasRoom = true;
      if (failure === undefined) this.ready.push(queue);
      else {
        this.busy++;
        this.finish(queue, [failure]);
      }
    }
    this.wake();
  }

  private readonly endRun = (): void => {
    this.run = undefined;
    this.wake();
  };

  /** Another command has come, which may use the run's keys. So those get queues, in which it can wait for them. */
  private takeOver(run: PutRun): void {
    this.run = undefined;
    for (const { request, work } of run.unsent ?? []) this.add(request, work, setReply);
    if (run.unsent) return;
    for (const { key } of run.writes)
      this.queues.set(key, { key, jobs: [], atWork: 0, parkedBytes: 0, hasRoom: false });
    const held = [...this.queues.values()];
    this.busy += held.length;
    run.onEnd = () => {
      for (const queue of held) this.finish(queue, []);
    };
  }

  /**
   * `request` is the next to be answered, so its job moves to the front of each queue. It may be further back because
   * a run's GETs join a queue in the order in which the owners answer.
   */
  private parkedFor(request: Request): KeyQueue[] {
    return [...this.parked].filter(({ jobs }) => {
      const at = jobs.findIndex((job) => job.running.request === request);
      if (at > 0) jobs.unshift(...jobs.splice(at, 1));
      return at >= 0;
    });
  }

  /** False if the tenant's scripts may run now. */
  private rest(queue: KeyQueue, tenant: string): boolean {
    const waitMs = this.services.scripts.waitMsOf(tenant);
    if (waitMs === 0) return false;
    this.resting++;
    setTimeout(() => {
      this.resting--;
      this.finish(queue, []);
    }, waitMs);
    return true;
  }

  park(queue: KeyQueue, bytes: number): void {
    queue.parkedBytes = Math.max(1, bytes);
    this.parked.add(queue);
    this.busy--;
    this.wake();
  }

  /** `replies` are those of the queue's first jobs. */
  finish(queue: KeyQueue, replies: Reply[]): void {
    const { jobs } = queue;
    const isLast = replies.length === jobs.length;
    this.busy--;
    if (isLast) this.queues.delete(queue.key);
    else {
      queue.jobs = jobs.slice(replies.length);
      if (replies.length > 0) [queue.hasRoom, queue.parkedBytes] = [false, 0];
      this.ready.push(queue);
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
