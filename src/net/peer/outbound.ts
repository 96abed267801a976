import { connect, type Socket } from 'node:net';
import { connect as connectTls, type SecureContext, type TLSSocket } from 'node:tls';
import { CallError } from '../../cluster/network.js';
import { dialAddress } from '../../settings/address.js';
import { messageOf, PendingCalls } from './calls.js';
import { Channel } from './channel.js';
import { type Frame, FrameKind } from './frames.js';
import { type Identity, introduce, Refusal, type Traffic, withinDeadline } from './handshake.js';
import type { PeerLimits } from './limits.js';

export interface OutboundContext {
  self: Identity;
  /** Read at each dial, so that renewed certificates are used. */
  tls: { readonly context: SecureContext } | undefined;
  limits: PeerLimits;
  onRefusal(address: string, cause: string): void;
}

/** Calls of one kind of traffic to one address, over a connection that is dialled when a call needs it. */
export class Outbound {
  /** Agreed for the present connection. */
  protocol = 1;
  private readonly calls: PendingCalls;
  private socket: Socket | undefined;
  private channel: Channel | undefined;
  /** What calls get until the next dial is due. */
  private failure: CallError | undefined;
  private dialAtMs = 0;
  private idleMs = 0;

  constructor(
    private readonly address: string,
    private readonly traffic: Traffic,
    private readonly context: OutboundContext,
  ) {
    this.calls = new PendingCalls(address, context.limits, (frame) => this.channel?.send(frame));
  }

  get isIdle(): boolean {
    return this.idleMs >= this.context.limits.idleMs;
  }

  call(method: string, request: unknown, timeoutMs: number): Promise<unknown> {
    this.idleMs = 0;
    if (this.channel === undefined && performance.now() >= this.dialAtMs) this.dial();
    if (this.channel === undefined) return Promise.reject(this.failure);
    if (this.channel.isFull) {
      return Promise.reject(new CallError('overloaded', `too many bytes are waiting for ${this.address}`));
    }
    return this.calls.start(method, request, timeoutMs);
  }

  allowDial(): void {
    this.dialAtMs = 0;
  }

  sweep(nowMs: number, awakeMs: number): void {
    this.idleMs = this.calls.size > 0 ? 0 : this.idleMs + awakeMs;
    this.calls.expire(nowMs);
    if (this.channel === undefined) return;
    this.channel.sweep(nowMs, awakeMs);
    const { silenceMs } = this.context.limits;
    if (this.channel.silentMs >= silenceMs) this.close(`it sent nothing for ${silenceMs} ms`);
  }

  close(cause: string): void {
    this.channel?.close(cause);
  }

  private dial(): void {
    const { self, tls, limits, onRefusal } = this.context;
    this.dialAtMs = performance.now() + limits.redialMs;
    if (self.isolation !== undefined) {
      onRefusal(this.address, self.isolation);
      this.onClose(self.isolation);
      return;
    }
    const target = dialAddress(this.address);
    if (target === undefined) {
      this.onClose('the address is not host:port');
      return;
    }
    const channel = new Channel(
      { onFrame: (frame) => this.onFrame(frame), wantsFrames: () => true, onClose: (cause) => this.onClose(cause) },
      limits,
    );
    const socket = tls === undefined ? connect(target) : connectSecurely(target, tls.context);
    socket.setNoDelay(true).on('error', (error: NodeJS.ErrnoException) => {
      const refusal = tlsRefusalOf(socket, error);
      if (refusal !== undefined) onRefusal(this.address, refusal);
      channel.close(refusal ?? (error.message || String(error.code)));
    });
    this.channel = channel;
    this.socket = socket;
    withinDeadline(socket, limits.handshakeMs, introduce(socket, self, this.traffic)).then(
      (protocol) => {
        if (this.channel === channel) this.protocol = protocol;
        channel.attach(socket);
      },
      (error) => {
        if (error instanceof Refusal) onRefusal(this.address, error.message);
        channel.close(messageOf(error));
      },
    );
  }

  private onFrame(frame: Frame): void {
    if (frame.kind === FrameKind.reply || frame.kind === FrameKind.failure) this.calls.settle(frame);
    else this.close(`it sent a frame of kind ${frame.kind}`);
  }

  private onClose(cause: string): void {
    this.socket?.destroy();
    this.socket = undefined;
    this.channel = undefined;
    this.protocol = 1;
    this.failure = new CallError('unreachable', `${this.address} is unreachable: ${cause}`);
    this.calls.failAll(this.failure);
  }
}

/** The authority's signature makes a peer. Names are not compared, because nodes are dialled by addresses that change. */
function connectSecurely(target: { host: string; port: number }, secureContext: SecureContext): Socket {
  return connectTls({ ...target, secureContext, rejectUnauthorized: true, checkServerIdentity: () => undefined });
}

function tlsRefusalOf(socket: Socket, { code, message }: NodeJS.ErrnoException): string | undefined {
  if ((socket as TLSSocket).authorizationError) return `its certificate is not trusted: ${message}`;
  if (code === 'ERR_SSL_WRONG_VERSION_NUMBER' || code === 'EPROTO') return 'this node has peer TLS and it does not';
  return code?.startsWith('ERR_SSL_') ? `TLS failed: ${code}` : undefined;
}
