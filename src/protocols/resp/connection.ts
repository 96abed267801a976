import type { Socket } from 'node:net';
import { type Refusal, RefusedError } from '../../base/limiter.js';
import type { LimitedLog } from '../../base/log.js';
import { SMALL_BYTES_MAX, Ticket, VALUE_COPIES } from '../../net/admission.js';
import { closeGently } from '../../net/close-gently.js';
import { isHeldBack, type Reader, SMALL_READ_BYTES } from '../../net/intake.js';
import type { Scheduled, Scheduler } from '../../net/scheduler.js';
import type { Timeouts } from '../../net/timeouts.js';
import { ABANDONED, failureOf } from './failures.js';
import { Patience } from './patience.js';
import { awaitBacklog, type PauseWatch } from './pause.js';
import { Pipeline } from './pipeline.js';
import { Failure } from './reply.js';
import { type RepliesContext, ReplyQueue } from './reply-queue.js';
import { newBatch, releaseBatch } from './request.js';
import type { Services } from './services.js';
import { Session } from './session.js';
import { InputRoom, type RoomContext, type RoomOwner } from './wire/input-room.js';
import { CommandReader, ForeignProtocolError, ProtocolError, type ReaderLimits } from './wire/reader.js';

/** A connection that cannot go on is read no further once it holds this much. */
const UNREAD_BYTES_MAX = 1024;
/** Enough for a long JWT, and all that a stranger can make the node hold. */
const STRANGER_LIMITS: ReaderLimits = { wordBytesMax: SMALL_BYTES_MAX, commandBytesMax: SMALL_BYTES_MAX };
/** How long a drain waits for a silence, and how long in all for a moment at which it owes nothing. */
const DRAIN_WAIT_MS = { silence: 500, rest: 750 };
/** A reply often sets off the client's next command, so the moment after one is the worst for a close. */
const SILENCE_MS = 10;

export interface ConnectionContext extends RepliesContext, RoomContext {
  services: Services;
  scheduler: Scheduler;
  pauses: PauseWatch;
  timeouts: Timeouts;
  limits: ReaderLimits;
  warn: LimitedLog;
}

/** Moves one connection's bytes in and out, and admits its commands in batches. */
export class RespConnection implements Reader, Scheduled, RoomOwner {
  isTaker = false;
  isSender = false;
  private readonly reader = new CommandReader();
  private readonly session: Session;
  private readonly room: InputRoom;
  private readonly replies: ReplyQueue;
  private readonly pipeline: Pipeline;
  private readonly patience: Patience;
  /** 'last' starts no more commands, and closes once it owes nothing. */
  private state: 'serving' | 'last' | 'closed' = 'serving';
  private lastWords: Failure | undefined;
  /** A batch that waits for its caller to be known, or for memory. */
  private entry: { ticket?: Ticket; isIdentified?: boolean; cancel?(): void } | undefined;
  private isPaused = false;
  private lacksBytes = true;
  private drainingMs: number | undefined;
  /** In a drain: how much had been read when it last owed nothing, `SILENCE_MS` or more ago. */
  private bytesAtRest: number | undefined;
  /** Set after a pause of this process, while it only reads, to see whether its client has left. */
  private cancelHold: (() => void) | undefined;

  constructor(
    readonly socket: Socket,
    private readonly context: ConnectionContext,
  ) {
    const wake = (): void => this.wake();
    this.session = new Session(context.services, socket);
    this.room = new InputRoom(context, this);
    this.replies = new ReplyQueue(socket, context, wake);
    this.pipeline = new Pipeline(this.session, this.replies, context.encoder, wake);
    this.patience = new Patience(context.timeouts);
    // Without a password, the answer comes at once.
    void this.session.identify();
    socket.on('end', wake).on('error', () => socket.destroy());
    socket.on('close', () => {
      context.pauses.look();
      this.stop('closed');
      this.pipeline.abandon();
    });
  }

  get tenant(): string {
    return this.session.tenant;
  }

  onBytes(bytes: Buffer, length: number): void {
    if (this.state !== 'serving') return;
    this.reader.add(bytes, length);
    this.room.onBytes(length);
    this.patience.onBytes(length);
    // After a read that was not full, nothing more comes in this turn, so there is no need to decide on a pause yet.
    if (this.reader.length >= SMALL_READ_BYTES) this.advance();
    this.context.scheduler.add(this);
  }

  roomBytes(): number {
    if (this.state !== 'serving') return Infinity;
    const { neededBytes, length } = this.reader;
    return this.room.has(neededBytes + this.queuedBytes) ? neededBytes - length : 0;
  }

  wake(): void {
    this.context.scheduler.addSender(this);
  }

  takeRequests(): void {
    this.advance();
  }

  sendReplies(nowMs: number): boolean {
    this.replies.flush(nowMs);
    if (this.replies.hasToldOfDrain && this.state === 'serving') this.stop('last');
    // Most turns end so: all is answered, and the client is to move next.
    return !(this.lacksBytes && this.replies.isIdle && !this.isPaused && !this.isOver);
  }

  onNoRoom(refusal: Refusal | 'too-slow'): void {
    if (refusal === 'too-slow') this.end(new Failure('ERR the command arrived too slowly while others waited'));
    else this.end(failureOf(new RefusedError(refusal), this.context.services.log));
  }

  /** This process has stood still for so long that the client may have sent its commands elsewhere. */
  onPause(): void {
    const { room, reader, context } = this;
    const onRead = (hasLeft: boolean): void => {
      this.cancelHold = undefined;
      // No more is read from a client that has not signed in, so its close would go unseen.
      if (hasLeft || this.isFullStranger) {
        this.pipeline.refuseRest(ABANDONED);
        this.end(reader.isMidCommand ? ABANDONED : undefined);
      }
      context.scheduler.add(this);
    };
    this.cancelHold?.();
    this.cancelHold = awaitBacklog(this.socket, () => room.isWaiting, onRead);
    context.scheduler.add(this);
  }

  /** Closes in the next silence. A command that crosses the close is not run, but its client cannot know that. */
  drain(): void {
    if (this.drainingMs !== undefined) return;
    this.drainingMs = 0;
    const { socket, replies } = this;
    const look = (): void => {
      const bytes = replies.isIdle ? socket.bytesRead : undefined;
      setTimeout(() => {
        if (this.state !== 'serving') return;
        this.bytesAtRest = bytes;
        this.wake();
        look();
      }, SILENCE_MS).unref();
    };
    look();
  }

  /** `awakeMs` is the time since the last sweep, less any pause of this process. */
  sweep(awakeMs: number): void {
    const { socket, reader, session, patience } = this;
    if (this.drainingMs !== undefined) this.drainingMs += awakeMs;
    if (this.state === 'serving' && (this.drainingMs ?? 0) > DRAIN_WAIT_MS.rest) this.stop('last');

    const expiry = session.expiryNotice();
    if (expiry) this.end(expiry);
    if (patience.isLateToSignIn(!session.identity, awakeMs)) this.end(undefined);
    const isAwaited = this.lacksBytes && reader.isMidCommand && !this.isPaused && !isHeldBack(socket);
    if (patience.isLateToSend(isAwaited, awakeMs)) this.end(new Failure('ERR the command arrived too slowly'));
    if (patience.isLateToRead(socket, this.context.admission.waiting > 0, awakeMs)) socket.destroy();
    else if (socket.writableLength > 0) this.wake();
  }

  private get queuedBytes(): number {
    return this.session.transaction?.bytes ?? 0;
  }

  private get limits(): ReaderLimits {
    const { identity, transaction } = this.session;
    const { limits } = this.context;
    if (!identity) return STRANGER_LIMITS;
    if (!transaction) return limits;
    return {
      ...limits,
      commandBytesMax: Math.max('*1\r\n$7\r\nDISCARD\r\n'.length, limits.commandBytesMax - transaction.cost),
    };
  }

  private advance(): void {
    const { replies, pipeline, socket } = this;
    this.context.pauses.look();
    if (this.cancelHold) this.lacksBytes = false;
    else this.runCommands();
    if (replies.isBlocked || pipeline.isHeldUp) replies.park();
    if (this.state === 'closed') return;

    const pauses = this.state === 'serving' && !this.wantsBytes();
    if (pauses !== this.isPaused) socket[pauses ? 'pause' : 'resume']();
    this.isPaused = pauses;
    if (replies.isIdle && this.isOver) this.close();
  }

  private runCommands(): void {
    try {
      this.lacksBytes = this.startBatches();
    } catch (error) {
      this.onBadInput(error);
    }
    this.pipeline.advance();
  }

  private get isOver(): boolean {
    const { session, reader } = this;
    if (this.state === 'last' || session.hasQuit) return true;
    if (!this.lacksBytes || isHeldBack(this.socket)) return false;
    const isQuiet = !reader.isMidCommand && !session.transaction && !session.watch;
    const isDue = this.bytesAtRest === this.socket.bytesRead || (this.drainingMs ?? 0) > DRAIN_WAIT_MS.silence;
    return this.socket.readableEnded || (isQuiet && isDue);
  }

  private get isFullStranger(): boolean {
    return this.session.identity === undefined && this.reader.length >= STRANGER_LIMITS.commandBytesMax;
  }

  private get readsAhead(): boolean {
    if (this.cancelHold) return !this.isFullStranger;
    // Many clients read no reply before they have sent their whole pipeline. Each side would wait for the other.
    return this.session.identity !== undefined && this.patience.isNotReading;
  }

  private wantsBytes(): boolean {
    const { reader, room, readsAhead } = this;
    if (!this.lacksBytes && !readsAhead) {
      room.pausePace();
      return reader.length < UNREAD_BYTES_MAX;
    }
    const { queuedBytes } = this;
    const bytes = Math.max(reader.length + 1, reader.neededBytes) + queuedBytes;
    if (!room.has(bytes)) {
      // It takes no memory while an earlier reply may wait for the client.
      if (readsAhead || !this.replies.isBlocked)
        room.grow(bytes, this.lacksBytes && queuedBytes === 0 && reader.isNearEnd);
      return false;
    }
    room.resumePace();
    return true;
  }

  /** True if it stopped for lack of bytes. */
  private startBatches(): boolean {
    const { reader, replies, pipeline } = this;
    while (this.state === 'serving' && pipeline.isOpen) {
      if (!reader.hasCommand(this.limits)) {
        reader.trim();
        return true;
      }
      if (replies.isBlocked || pipeline.roomIn(undefined) <= 0 || !pipeline.mayStart(reader)) break;
      const ticket = this.admit();
      if (!ticket || !this.startBatch(ticket)) break;
    }
    return false;
  }

  private admit(): Ticket | undefined {
    const { session, entry } = this;
    if (entry && !entry.ticket && !entry.isIdentified) return undefined;
    this.entry = undefined;
    if (entry?.ticket) return entry.ticket;
    const late = entry ? undefined : session.identify();
    if (late) {
      const waiting: NonNullable<RespConnection['entry']> = {};
      this.entry = waiting;
      void late.then(() => {
        waiting.isIdentified = true;
        this.wake();
      });
      return undefined;
    }
    const ticket = new Ticket(this.context.admission);
    ticket.tenant = session.tenant;
    return ticket.tryAdmit(0) ? ticket : this.awaitAdmission(ticket);
  }

  private awaitAdmission(ticket: Ticket): undefined {
    const waiting: NonNullable<RespConnection['entry']> = {};
    const { length, neededBytes } = this.reader;
    // Many commands show their keys only once they are parsed. A long one is mostly a value.
    const guess = ticket.guessKeys(
      Math.min(
        length + this.queuedBytes,
        this.reader.isNearEnd || neededBytes < SMALL_READ_BYTES ? SMALL_READ_BYTES : Infinity,
      ) / 2,
    );
    this.entry = waiting;
    waiting.cancel = ticket.wait(guess + VALUE_COPIES * Math.min(length, SMALL_BYTES_MAX), (refusal) => {
      if (refusal) return this.onNoRoom(refusal);
      waiting.ticket = ticket;
      this.context.scheduler.add(this);
    });
    return undefined;
  }

  /** False if no command could start. */
  private startBatch(ticket: Ticket): boolean {
    const { reader, pipeline, replies } = this;
    const batch = newBatch(ticket);
    const heldBytes = reader.length + this.queuedBytes;
    let hasStarted = false;
    try {
      while (pipeline.start(reader, batch)) {
        hasStarted = true;
        if (pipeline.roomIn(batch) <= 0 || !pipeline.isOpen || !reader.hasCommand(this.limits)) break;
      }
    } finally {
      const { queuedBytes } = this;
      reader.trim();
      batch.inputBytes = Math.max(0, heldBytes - reader.length - queuedBytes);
      if (queuedBytes < SMALL_READ_BYTES && reader.length <= SMALL_BYTES_MAX)
        batch.permit = this.room.vacate(batch.inputBytes);
      ticket.addKeys(Math.max(0, batch.weight - 1), batch.permit ? 0 : VALUE_COPIES * batch.inputBytes);
      if (batch.open > 0) replies.weight += batch.weight;
      else releaseBatch(batch);
      this.patience.onCommand();
      if (hasStarted) this.wake();
    }
    return hasStarted;
  }

  private onBadInput(error: unknown): void {
    const { warn, services } = this.context;
    if (error instanceof ForeignProtocolError) {
      warn({ from: this.socket.remoteAddress, cause: error.message }, 'closed a connection to the Redis listener');
    }
    this.end(
      error instanceof ProtocolError
        ? new Failure(`ERR Protocol error: ${error.message}`)
        : failureOf(error, services.log),
    );
  }

  private end(lastWords: Failure | undefined): void {
    if (this.state !== 'serving') return;
    this.lastWords = lastWords;
    this.stop('last');
  }

  private close(): void {
    const { encoder } = this.context;
    if (this.lastWords) encoder.add(this.lastWords, 2);
    for (const part of encoder.take()) this.socket.write(part);
    this.stop('closed');
    closeGently(this.socket);
  }

  private stop(state: 'last' | 'closed'): void {
    this.state = state;
    this.entry?.cancel?.();
    this.entry?.ticket?.release();
    this.entry = this.session.transaction = undefined;
    this.reader.clear();
    this.room.release();
    this.wake();
  }
}
