import type { BatchCall } from './batcher.js';

/** Puts to one key that may share a batch, where the last wins. */
const PUTS_TOGETHER_MAX = 100;

/** A call in a queue. Its promise only tells when it has ended. */
type Step = BatchCall | { kind: 'single'; promise: Promise<unknown>; start(): void; fail(error: unknown): void };

/** The calls for one key. Those that run are all reads, all puts of one batch, or one other call. */
interface Queue {
  running: number;
  reading: boolean;
  waiting: Step[] | undefined;
  lastChange: Promise<unknown> | undefined;
}

/** Keeps the calls for each key in the order in which they were made, and lets all others overlap. */
export class KeyQueues {
  private readonly queues = new Map<string, Queue>();

  constructor(private readonly batcher: { add(call: BatchCall): void }) {}

  /** Whether a change of the key is under way or waiting. */
  hasChange(key: string): boolean {
    const queue = this.queues.size > 0 ? this.queues.get(key) : undefined;
    return queue !== undefined && (!queue.reading || Boolean(queue.waiting?.length));
  }

  /** Resolves when the changes that have been begun so far, of any key, have ended. */
  afterChanges(): Promise<unknown> {
    return Promise.allSettled([...this.queues.values()].flatMap((queue) => queue.lastChange ?? []));
  }

  failWaiting(error: unknown): void {
    for (const { waiting = [] } of this.queues.values()) for (const step of waiting) step.fail(error);
  }

  /** Starts the step now or in its turn. Call `leave` once it has run. */
  enter(key: string, step: Step): void {
    const reading = step.kind === 'get';
    let queue = this.queues.get(key);
    if (queue === undefined) {
      queue = { running: 0, reading, waiting: undefined, lastChange: undefined };
      this.queues.set(key, queue);
    }
    if (!reading) queue.lastChange = step.promise;
    if (queue.running === 0 || (reading && queue.reading && !queue.waiting?.length)) this.start(queue, step);
    else if (queue.waiting) queue.waiting.push(step);
    else queue.waiting = [step];
  }

  private start(queue: Queue, step: Step): void {
    queue.running++;
    queue.reading = step.kind === 'get';
    if (step.kind === 'single') step.start();
    else this.batcher.add(step);
  }

  leave(key: string): void {
    const queue = this.queues.get(key) as Queue;
    if (--queue.running > 0) return;
    const { waiting } = queue;
    if (!waiting?.length) {
      this.queues.delete(key);
      return;
    }
    const { kind } = waiting[0];
    const most = kind === 'single' ? 1 : kind === 'put' ? PUTS_TOGETHER_MAX : waiting.length;
    let count = 1;
    while (count < most && waiting[count]?.kind === kind) count++;
    for (const step of waiting.splice(0, count)) this.start(queue, step);
  }
}
