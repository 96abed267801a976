import type { Keyspace } from '../../kv/rules.js';
import { keysOf } from '../../kv/service.js';
import { KEYS_PER_ROUND } from '../../net/admission.js';
import { getOperation } from './commands/strings.js';
import { commandOf, planOf } from './commands/table.js';
import { CommandError, failureOf, replyTooLarge } from './failures.js';
import { GetRun, type RunHost } from './get-run.js';
import { KEYS_AT_WORK_MAX, KeyQueues } from './key-queues.js';
import { isRead, type Plan, Task, type TaskContext, Work } from './plan.js';
import { bytesIn, Failure } from './reply.js';
import type { ReplyQueue } from './reply-queue.js';
import { type Batch, Request, setReply } from './request.js';
import { NO_AUTH, type Session } from './session.js';
import type { Encoder } from './wire/encoder.js';
import type { CommandReader, Words } from './wire/reader.js';

/** A batch's limit, in plain keys. It keeps one connection from holding up the others. */
const BATCH_WEIGHT_MAX = 256;
/** A connection's limit while memory for replies is short. Slow readers would otherwise fill the node with reads. */
const CROWDED_WEIGHT_MAX = 16;
/** A list that is answered at once, such as that of COMMAND, weighs as one key for each this many bytes. */
const REPLY_BYTES_PER_KEY = 2048;
/** A value is held as it was read, and as it is sent. */
const REPLY_COPIES = 2;
const GONE = new CommandError('ERR the connection has closed');

function weightOf({ operations }: Work): number {
  let weight = 0;
  for (const operation of operations) weight += isRead(operation) || operation.access === 'put' ? 1 : KEYS_PER_ROUND;
  // Only so many keys are at work at once. The rest wait in their queues, where they hold far less.
  return Math.min(weight, KEYS_AT_WORK_MAX + (operations.length >> 1));
}

/**
 * Runs the commands of one connection side by side, as far as their order allows. Plain GETs in a row go straight to
 * the service as a `GetRun`. Any other command becomes a plan, whose operations go through `KeyQueues`.
 */
export class Pipeline implements RunHost {
  private readonly queues: KeyQueues;
  private openRuns = 0;
  /** A command that runs alone: a task, or one whose plan is still a promise. `plan` is undefined once it has begun. */
  private barrier: { request: Request; plan: Plan | undefined } | undefined;
  private isReserving = false;
  private readonly closing = new AbortController();

  constructor(
    private readonly session: Session,
    private readonly replies: ReplyQueue,
    private readonly encoder: Encoder,
    readonly wake: () => void,
  ) {
    this.queues = new KeyQueues(session.services, wake);
  }

  /** Whether commands may be looked at. What comes after AUTH, for one, depends on its outcome. */
  get isOpen(): boolean {
    return this.barrier === undefined && !this.queues.hasParked && !this.session.hasQuit;
  }

  /** It waits for memory, or for time for scripts. Either may take long, and must not keep other tenants out. */
  get isHeldUp(): boolean {
    return this.queues.hasParked || this.queues.hasResting;
  }

  /** The weight that may still start, in this batch or else in a new one. */
  roomIn(batch: Batch | undefined): number {
    const { smallReplies, largeReplies } = this.session.services.admission;
    const isCrowded = largeReplies.waiting > 0 || 2 * smallReplies.used > smallReplies.capacity;
    const room = (isCrowded ? CROWDED_WEIGHT_MAX : KEYS_AT_WORK_MAX) - this.replies.weight;
    return Math.min(room, BATCH_WEIGHT_MAX) - (batch?.weight ?? 0);
  }

  /** A run's keys are in no key's queue, so only more reads may overlap it. */
  mayStart(reader: CommandReader): boolean {
    return this.openRuns === 0 || this.mayRun(reader);
  }

  /** Starts the reader's first command, or the GETs at its head. False if it must wait for a run after all. */
  start(reader: CommandReader, batch: Batch): boolean {
    if (this.mayRun(reader) && this.startRun(reader, batch)) return true;
    if (this.openRuns > 0) return false;
    const words = reader.take();
    if (words instanceof Failure || words.length > 0) this.startCommand(words, batch);
    return true;
  }

  advance(): void {
    const { queues, barrier } = this;
    if (barrier?.plan !== undefined && queues.isEmpty) void this.runAlone(barrier);
    queues.dispatch();
    // Only the first in line waits for memory. A later one would hold it while an earlier one waited for more.
    const first = queues.isStuck && !this.isReserving && !this.replies.isBlocked ? this.replies.first : undefined;
    const bytes = first ? queues.parkedBytesOf(first) : 0;
    if (first && bytes > 0) void this.unpark(first, bytes);
  }

  /** The connection has closed. What has started still runs to its end, unless it waits for memory. */
  abandon(): void {
    this.closing.abort();
  }

  /** The commands that still wait for their turn are not run. */
  refuseRest(refusal: Failure): void {
    this.queues.refusal = refusal;
  }

  owe(request: Request): void {
    this.replies.add(request);
  }

  park(request: Request, keyspace: Keyspace, key: string, bytes: number): void {
    this.queues.add(request, new Work([getOperation(keyspace, key)]), setReply, Math.max(1, bytes));
    this.wake();
  }

  onRunEnd(): void {
    this.openRuns--;
    this.wake();
  }

  private mayRun(reader: CommandReader): boolean {
    const { session } = this;
    if (!reader.isAtGet || !this.queues.isEmpty || session.transaction || session.watch) return false;
    return session.identity?.scopes.includes('read') === true;
  }

  private startRun(reader: CommandReader, batch: Batch): boolean {
    const { keyspace } = this.session;
    const keys = keysOf(keyspace, reader.source);
    reader.takeGets(keys, this.roomIn(batch));
    if (keys.length === 0) return false;
    batch.weight += keys.length;
    this.openRuns++;
    new GetRun(this, this.session, this.encoder, batch, keyspace, keys).start();
    return true;
  }

  private startCommand(words: Words | Failure, batch: Batch): void {
    const { session } = this;
    // Limits are lower before AUTH, so the answer to a command that is too large for them is to sign in.
    const command = words instanceof Failure ? (session.identity ? words : NO_AUTH.failure) : commandOf(words);
    const isQueued = session.transaction !== undefined;
    const plan = planOf(command, words as Words, session);
    const metric = command instanceof Failure || isQueued ? 'other' : command.metric;
    const request = new Request(batch, metric, session.protocol);
    this.owe(request);
    batch.weight += plan instanceof Work ? weightOf(plan) : 1;
    if (plan instanceof Work) this.queues.start(request, plan);
    else if (plan instanceof Task || plan instanceof Promise) this.barrier = { request, plan };
    else {
      request.reply = plan;
      if (Array.isArray(plan))
        batch.weight += Math.min(KEYS_AT_WORK_MAX, Math.floor(bytesIn(plan) / REPLY_BYTES_PER_KEY));
    }
  }

  private async runAlone(barrier: NonNullable<Pipeline['barrier']>): Promise<void> {
    const { request, plan } = barrier;
    const { session } = this;
    barrier.plan = undefined;
    const context: TaskContext = {
      run: async (later) => {
        try {
          const ready = await later;
          if (ready instanceof Task) return this.queues.refusal ?? (await ready.run(context));
          if (!(ready instanceof Work)) return ready;
          // What came before has ended, so the stages of a long transaction do not add up.
          this.replies.park();
          request.batch.ticket.addKeys(weightOf(ready));
          return await new Promise((resolve) => {
            this.queues.add(request, ready, (_, reply) => resolve(reply));
            this.wake();
          });
        } catch (error) {
          return failureOf(error, session.services.log);
        }
      },
      reserve: (bytes) => this.reserve(request, bytes),
      onWait: () => request.batch.ticket.releaseWork(),
      hasLeft: () => session.socket.destroyed || session.socket.readableEnded,
      isClosed: () => session.socket.destroyed,
    };
    request.reply = await context.run(plan as Plan);
    request.protocol = session.protocol;
    this.barrier = undefined;
    this.wake();
  }

  private async unpark(request: Request, bytes: number): Promise<void> {
    const { replyBytesMax, log } = this.session.services;
    let failure = bytes > replyBytesMax ? replyTooLarge(replyBytesMax) : undefined;
    this.isReserving = true;
    try {
      if (!failure) await this.reserve(request, REPLY_COPIES * bytes);
    } catch (error) {
      failure = failureOf(error, log);
    }
    this.isReserving = false;
    this.queues.unpark(request, failure);
  }

  private async reserve(request: Request, bytes: number): Promise<void> {
    // A holder must never wait for the same limiter again.
    if (request.permit) return;
    const { services, tenant } = this.session;
    const { signal } = this.closing;
    this.replies.park();
    request.permit = await services.admission.largeReplies.take(bytes, tenant, signal).catch((error) => {
      throw signal.aborted ? GONE : error;
    });
  }
}
