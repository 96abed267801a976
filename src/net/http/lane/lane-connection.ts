import type { Socket } from 'node:net';
import type { Permit } from '../../../base/limiter.js';
import { SMALL_BYTES_MAX } from '../../admission.js';
import { closeGently } from '../../close-gently.js';
import { isHeldBack, type Reader, SMALL_READ_BYTES } from '../../intake.js';
import type { Scheduled, Scheduler } from '../../scheduler.js';
import { BODY_PROGRESS_BYTES, PACE_BYTES, PACE_MS, type Timeouts } from '../../timeouts.js';
import { tooSlow } from '../body.js';
import type { Connection } from '../connection/connection.js';
import { bodyTimedOut, cutShort, headersTimedOut, refusal } from '../connection/refusals.js';
import type { Services } from '../exchange.js';
import { escapeRawBytes, hasTooManyParameters } from '../query.js';
import type { Reply } from '../reply.js';
import { Bridge, type BridgeHost } from './bridge.js';
import { HeadParser, LANE_HEAD_BYTES_MAX } from './head.js';
import { type ExchangeHost, LaneExchange } from './lane-exchange.js';
import type { LaneMatcher } from './matcher.js';
import { type RepliesContext, ReplyQueue } from './reply-queue.js';

/** A connection that cannot go on is read no further once it holds this much. */
const UNREAD_BYTES_MAX = 1024;
/** Pipelined reads run side by side. Anything else runs alone, so that effects keep the order of requests. */
const PARALLEL_READS_MAX = 16;
/** The request line, after any empty lines, as far as the longest key can reach. */
const REQUEST_LINE = /^[\r\n]*[^\r\n]{0,8192}/;
const LONG_HEAD_BYTES = LANE_HEAD_BYTES_MAX + SMALL_BYTES_MAX;

/** Memory for a head that one small read does not hold, or the wait for it. */
interface LongHead {
  permit?: Permit;
  cancel?(): void;
}

export interface LaneContext extends RepliesContext {
  match: LaneMatcher;
  services: Services;
  scheduler: Scheduler;
  timeouts: Timeouts;
  /** Has node:http read requests from the bridge. */
  attach(bridge: Bridge): Connection;
}

/**
 * Serves plain requests straight from the socket. It never judges a head: for one that is unusual, unrouted or slow
 * to arrive, it finishes the replies that it owes, and has node:http serve that one request.
 */
export class LaneConnection implements Connection, Reader, ExchangeHost, Scheduled, BridgeHost {
  unread = '';
  tenant = '';
  isTaker = false;
  isSender = false;
  private readonly parser = new HeadParser();
  private readonly replies: ReplyQueue;
  /** Parsed, and not yet running. */
  private next: LaneExchange | undefined;
  private longHead: LongHead | undefined;
  private bridged: { bridge: Bridge; connection: Connection } | undefined;
  /** 'last' takes no more requests, and 'bridged' has met one for node:http. */
  private state: 'serving' | 'last' | 'bridged' | 'closed' = 'serving';
  /** Something has happened since it last looked for requests. */
  private isWoken = false;
  private isPaused = false;
  private keepsAlive = true;
  private draining = false;
  private hasServed = false;
  /** How long the lane has waited for the client, and how much of a body was left when that began. */
  private waitedMs = 0;
  private waitedAtBytesLeft = 0;

  constructor(
    readonly socket: Socket,
    private readonly context: LaneContext,
  ) {
    this.replies = new ReplyQueue(socket, context, () => this.wake());
    socket.on('end', () => this.wake()).on('timeout', () => this.onInactive());
    socket.on('error', () => socket.destroy()).on('close', () => this.onClose());
  }

  onBytes(bytes: Buffer, length: number): void {
    if (this.state === 'closed') return;
    let used = 0;
    if (this.unread === '') {
      if (this.next?.isArriving) used = this.next.receive(bytes, length);
      else if (this.bridged) used = this.bridged.bridge.feed(bytes, length);
      else this.waitedMs = 0;
    }
    if (used < length) this.unread += bytes.toString('latin1', used, length);
    // After a read that was not full, nothing more comes in this turn, so there is no need to decide on a pause yet.
    if (length < SMALL_READ_BYTES && this.unread.length < SMALL_READ_BYTES) this.wake();
    else this.advance();
  }

  roomBytes(): number {
    if (this.state === 'closed') return Infinity;
    if (this.longHead?.permit) return SMALL_READ_BYTES;
    return this.next?.isArriving ? this.next.bodyBytesLeft : (this.bridged?.bridge.roomBytes ?? 0);
  }

  wake(): void {
    this.isWoken = true;
    this.context.scheduler.add(this);
  }

  sendReplies(nowMs: number): boolean {
    if (this.isClosed) return false;
    this.replies.flush(nowMs, this.isLastReply);
    this.isWoken ||= this.unread !== '' || this.next !== undefined || this.state !== 'serving' || this.isEnding;
    return this.isWoken;
  }

  onReply(exchange: LaneExchange, reply: Reply): void {
    this.replies.give(exchange, reply, this.isLastReply);
    this.context.scheduler.addSender(this);
  }

  onSlowBody(): void {
    this.close(refusal(408, tooSlow(PACE_BYTES, PACE_MS).message));
  }

  onClosing(): void {
    this.stop();
    this.socket.resume();
  }

  sweep(awakeMs: number): void {
    const { socket, next, bridged } = this;
    const { idleMs, headersMs, lanePatienceMs, bodyStallMs } = this.context.timeouts;
    bridged?.connection.sweep(awakeMs);
    // Only the socket's own timer sees progress within one large write. It costs on every request, so it is set late.
    if (socket.writableLength > 0 && !socket.timeout) socket.setTimeout(idleMs);
    if (this.state !== 'serving' || !this.replies.isIdle || !(next ? next.isArriving : !this.longHead?.cancel)) return;
    if (this.isTaker || isHeldBack(socket)) return;
    this.waitedMs += awakeMs;
    if (next) {
      if (this.waitedAtBytesLeft - next.bodyBytesLeft >= BODY_PROGRESS_BYTES) this.restartWait(next.bodyBytesLeft);
      else if (this.waitedMs >= bodyStallMs) this.close(bodyTimedOut());
    } else if (this.unread === '') {
      if (this.waitedMs >= (this.hasServed ? idleMs : headersMs)) this.close(this.hasServed ? '' : headersTimedOut());
    } else if (this.waitedMs >= lanePatienceMs) {
      this.state = 'bridged';
      this.advance();
    }
  }

  endKeepAlive(): void {
    this.keepsAlive = false;
    this.bridged?.connection.endKeepAlive();
  }

  drain(): void {
    this.draining = true;
    this.endKeepAlive();
    this.advance();
  }

  private get isClosed(): boolean {
    return this.state === 'closed';
  }

  private get isEnding(): boolean {
    return this.draining || this.socket.readableEnded;
  }

  /** Whether the connection closes after this reply, which then has to say so. */
  private readonly isLastReply = (exchange: LaneExchange): boolean => {
    if (exchange !== this.replies.last) return false;
    if (!this.keepsAlive && this.state === 'serving' && !this.next && this.unread === '') this.state = 'last';
    return this.state === 'last';
  };

  takeRequests(): void {
    if (this.isWoken) this.advance();
  }

  private advance(): void {
    this.isWoken = false;
    if (this.isClosed) return;
    if (this.bridged?.bridge.isDone) this.endBridge();
    const lacksBytes = this.state === 'serving' ? this.startRequests() : false;
    if (this.state === 'bridged' && this.replies.isIdle) this.feedBridge();
    if (this.isClosed) return;

    const bridge = this.bridged?.bridge;
    const pauses = bridge && !bridge.isFed ? !bridge.wantsBytes : !lacksBytes && this.unread.length >= UNREAD_BYTES_MAX;
    if (pauses !== this.isPaused) this.socket[pauses ? 'pause' : 'resume']();
    this.isPaused = pauses;
    if (!bridge && this.replies.isIdle) this.onNothingOwed(lacksBytes);
  }

  /** True if it stopped for lack of bytes. */
  private startRequests(): boolean {
    const { replies } = this;
    while (this.state === 'serving') {
      if (!this.next && this.unread === '') return true;
      // A request that must wait takes the least memory as bytes.
      if (replies.isBlocked || replies.first?.isRead === false) return false;
      this.next ??= this.parseNext();
      const { next } = this;
      if (!next) return this.state === 'serving' && this.mayReadHead();
      if (replies.first && !(next.isRead && replies.length < PARALLEL_READS_MAX)) return false;
      if (!next.prepare()) return next.isArriving;
      this.next = undefined;
      this.tenant = next.ticket.tenant;
      this.hasServed = true;
      this.waitedMs = 0;
      if (next.closes) this.state = 'last';
      replies.add(next);
      next.run();
    }
    return false;
  }

  private parseNext(): LaneExchange | undefined {
    const { match, services } = this.context;
    const head = this.parser.parse(this.unread);
    if (head === 'incomplete') return undefined;
    const route = head && match(head.method, head.path);
    // What koa refuses before a route runs is left to it, as is any body on a route that needs no credentials.
    const bodyBytesMax = route?.scope === 'none' ? 0 : services.bodyBytesMax;
    if (!head || !route || head.fields.bodyBytes > bodyBytesMax || hasTooManyParameters(head.query)) {
      this.state = 'bridged';
      return undefined;
    }
    this.unread = head.bytes === this.unread.length ? '' : this.unread.slice(head.bytes);
    this.restartWait(head.fields.bodyBytes);
    const permit = this.longHead?.permit;
    this.longHead?.cancel?.();
    this.longHead = undefined;
    return new LaneExchange(route, services, head, this.socket, this, performance.now(), permit);
  }

  private mayReadHead(): boolean {
    if (this.unread.length < SMALL_READ_BYTES) return true;
    // It takes no memory while an earlier reply may wait for the client.
    if (!this.longHead && this.replies.isIdle) {
      const { input } = this.context.services.admission;
      const longHead: LongHead = {};
      this.longHead = longHead;
      let isWaiting = true;
      const cancel = input.wait(LONG_HEAD_BYTES, '', (refused) => {
        isWaiting = false;
        longHead.cancel = undefined;
        if (refused) this.state = 'bridged';
        else longHead.permit = input.permit(LONG_HEAD_BYTES);
        this.wake();
      });
      if (isWaiting) longHead.cancel = cancel;
    }
    return this.longHead?.permit !== undefined;
  }

  private dropLongHead(): void {
    this.longHead?.cancel?.();
    this.longHead?.permit?.release();
    this.longHead = undefined;
  }

  private feedBridge(): void {
    if (!this.bridged) {
      this.dropLongHead();
      this.unread = this.unread.replace(REQUEST_LINE, escapeRawBytes);
      const bridge = new Bridge(this.socket, this);
      this.bridged = { bridge, connection: this.context.attach(bridge) };
      if (!this.keepsAlive) this.bridged.connection.endKeepAlive();
    }
    const { bridge } = this.bridged;
    if (this.unread !== '' && !bridge.isFed) {
      this.unread = this.unread.slice(bridge.feed(Buffer.from(this.unread, 'latin1'), this.unread.length));
    }
    if (this.socket.readableEnded && this.state === 'bridged') bridge.feedEnd();
  }

  private endBridge(): void {
    this.bridged = undefined;
    this.hasServed = true;
    this.waitedMs = 0;
    if (this.state === 'bridged') this.state = 'serving';
  }

  private onNothingOwed(lacksBytes: boolean): void {
    const { readableEnded } = this.socket;
    if (this.state === 'last') this.close();
    else if (this.next) {
      if (lacksBytes && readableEnded) this.close(cutShort());
    } else if (this.unread === '') {
      if (!this.isEnding || isHeldBack(this.socket)) return;
      this.stop();
      this.socket.destroySoon();
    } else if (lacksBytes && readableEnded) {
      this.state = 'bridged';
      this.feedBridge();
    }
  }

  private restartWait(bodyBytesLeft: number): void {
    this.waitedMs = 0;
    this.waitedAtBytesLeft = bodyBytesLeft;
  }

  private onInactive(): void {
    if (this.bridged) this.bridged.bridge.emit('timeout');
    else if (this.socket.writableLength > 0) this.socket.destroy();
  }

  private close(lastWords?: string): void {
    this.stop();
    closeGently(this.socket, lastWords);
  }

  private stop(): void {
    this.state = 'closed';
    this.unread = '';
    this.next?.release();
    this.next = undefined;
    this.dropLongHead();
  }

  private onClose(): void {
    this.stop();
    this.bridged?.bridge.destroy();
    this.replies.abandon();
  }
}
