import type { Socket } from 'node:net';
import type { Identity } from '../../../auth/types.js';
import { NO_BYTES } from '../../../base/bytes.js';
import { discardBuffer, noteGarbage } from '../../../base/garbage.js';
import { type Limiter, type Permit, type Refusal, RefusedError } from '../../../base/limiter.js';
import { SMALL_BYTES_MAX } from '../../admission.js';
import { PACE_BYTES, PACE_MS } from '../../timeouts.js';
import { Exchange, heldBytes, identify, type Services } from '../exchange.js';
import { DeferredReply } from '../large-reply.js';
import type { Reply } from '../reply.js';
import type { WholeRoute } from '../route.js';
import type { Head } from './head.js';

/** The connection, as its requests see it. */
export interface ExchangeHost {
  /** What has arrived and is not yet used, one character for each byte. */
  unread: string;
  /** Something that a request waited for has come. */
  wake(): void;
  onReply(exchange: LaneExchange, reply: Reply): void;
  onSlowBody(): void;
}

/** A request in the fast lane, from its head to its reply: who is calling, room for the body, the body, admission. */
export class LaneExchange extends Exchange {
  readonly isRead: boolean;
  readonly closes: boolean;
  bodyBytesLeft: number;
  /** The reply, once it is given: its bytes for the wire, or what will produce them. */
  wire: Uint8Array[] | Reply | undefined;
  status = 0;
  private stage: 'new' | 'identified' | 'arriving' | 'whole' | 'admitted' = 'new';
  private isWaiting = false;
  private cancelWait: (() => void) | undefined;
  private caller: Identity | undefined;
  /** Why it will not run. Its body is still read, and dropped, since many clients read no reply before that. */
  private refusal: { error: unknown } | undefined;
  private paceAtBytesLeft = 0;

  constructor(
    route: WholeRoute,
    services: Services,
    { method, path, query, fields }: Head,
    socket: Socket,
    private readonly host: ExchangeHost,
    readonly startedAtMs: number,
    /** Memory for what has arrived. A long head brings one that covers a small body too. */
    private permit: Permit | undefined,
  ) {
    super(route, services, method, path, query, fields.headers, socket);
    this.isRead = method === 'GET' || method === 'HEAD';
    this.closes = fields.closes;
    this.bodyBytesLeft = fields.bodyBytes;
  }

  /** It has room for its body, and waits for the client. */
  get isArriving(): boolean {
    return this.stage === 'arriving';
  }

  hasLeft(): boolean {
    return this.socket.destroyed || this.socket.readableEnded;
  }

  /** Goes as far as it can now. True once it may `run`. */
  prepare(): boolean {
    if (this.stage === 'new') this.identify();
    if (this.stage === 'identified' && !this.isWaiting) this.makeRoom();
    if (this.stage === 'arriving' && !this.isWaiting) this.takeUnread();
    if (this.stage === 'whole') this.admit();
    return this.stage === 'admitted' && !this.isWaiting;
  }

  /** Gives how many of the bytes belong to the body. */
  receive(bytes: Buffer, length: number): number {
    const count = Math.min(length, this.bodyBytesLeft);
    if (!this.refusal) bytes.copy(this.body, this.body.length - this.bodyBytesLeft, 0, count);
    this.onReceived(count);
    return count;
  }

  run(): void {
    // A small body is counted as work from here on.
    if (this.body.length <= SMALL_BYTES_MAX) this.permit?.release();
    if (this.refusal) this.fail(this.refusal.error);
    else this.handle(this.caller as Identity);
  }

  /** Gives back all that it holds or waits for. */
  release(): void {
    this.cancelWait?.();
    this.permit?.release();
    this.ticket.release();
  }

  protected send(reply: Reply): void {
    if (!(reply instanceof DeferredReply)) this.permit?.release();
    this.host.onReply(this, reply);
    discardBuffer(this.body);
  }

  private identify(): void {
    this.stage = 'identified';
    try {
      const caller = identify(this.route, this.services.auth, this.headers, this.socket, this.query);
      if (!(caller instanceof Promise)) this.setCaller(caller);
      else {
        this.isWaiting = true;
        caller
          .then(
            (late) => this.setCaller(late),
            (error) => this.refuse(error),
          )
          .then(() => this.endWait());
      }
    } catch (error) {
      this.refuse(error);
    }
  }

  private setCaller(caller: Identity): void {
    this.caller = caller;
    this.ticket.tenant = caller.tenant;
  }

  private refuse(error: unknown): void {
    this.refusal = { error };
  }

  private makeRoom(): void {
    const bytes = this.bodyBytesLeft;
    const { admission } = this.services;
    const isLarge = bytes > SMALL_BYTES_MAX;
    if (bytes === 0 || this.refusal || (!isLarge && (this.permit || bytes <= this.host.unread.length))) {
      this.beginBody();
      return;
    }
    const limiter: Limiter = isLarge ? admission.largeBodies : admission.input;
    const amount = isLarge ? heldBytes(this.route, bytes) : bytes;
    const onRoom = (): void => {
      this.permit?.release();
      this.permit = limiter.permit(amount, this.ticket.tenant);
      this.beginBody();
    };
    if (limiter.tryTake(amount)) onRoom();
    else {
      this.isWaiting = true;
      this.cancelWait = limiter.wait(amount, this.ticket.tenant, (refusal) => {
        if (!refusal) onRoom();
        this.endWait(refusal);
      });
    }
  }

  private beginBody(): void {
    const bytes = this.bodyBytesLeft;
    this.stage = bytes === 0 ? 'whole' : 'arriving';
    this.body = bytes === 0 || this.refusal ? NO_BYTES : Buffer.allocUnsafe(bytes);
    this.paceAtBytesLeft = bytes;
    noteGarbage(this.body.length);
  }

  private takeUnread(): void {
    const { host } = this;
    const count = Math.min(host.unread.length, this.bodyBytesLeft);
    if (!this.refusal) (this.body as Buffer).write(host.unread, this.body.length - this.bodyBytesLeft, count, 'latin1');
    host.unread = host.unread.slice(count);
    this.onReceived(count);
  }

  private onReceived(count: number): void {
    this.bodyBytesLeft -= count;
    if (this.bodyBytesLeft === 0) {
      this.stage = 'whole';
      this.permit?.resume();
    } else if (this.bodyBytesLeft <= this.paceAtBytesLeft) {
      this.paceAtBytesLeft = this.bodyBytesLeft - PACE_BYTES;
      this.permit?.awaitClient(PACE_MS, () => this.host.onSlowBody());
    }
  }

  private admit(): void {
    this.stage = 'admitted';
    if (this.refusal || this.route.scope === 'none' || this.ticket.tryAdmit(this.workBytes())) return;
    this.isWaiting = true;
    this.cancelWait = this.ticket.wait(this.workBytes(), (refusal) => this.endWait(refusal));
  }

  private endWait(refusal?: Refusal): void {
    if (refusal) this.refuse(new RefusedError(refusal));
    this.isWaiting = false;
    this.host.wake();
  }
}
