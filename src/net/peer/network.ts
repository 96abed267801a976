import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type LimitedLog, type Log, limitLog } from '../../base/log.js';
import { systemRuntime } from '../../base/runtime.js';
import { CallError, type CallOptions, type Network } from '../../cluster/network.js';
import { messageOf, PendingCalls } from './calls.js';
import { frameAt } from './frames.js';
import { Handlers } from './handlers.js';
import { admit, type Identity, PROTOCOL_MAX, Refusal, refuse, type Traffic, withinDeadline } from './handshake.js';
import { Inbound } from './inbound.js';
import { DEFAULT_PEER_LIMITS, type PeerLimits } from './limits.js';
import { Outbound, type OutboundContext } from './outbound.js';

export interface PeerNetworkOptions extends Identity, Partial<PeerLimits> {
  log: Log;
  tls?: OutboundContext['tls'];
}

/** One timer serves every call, so a time-out can be this much late. */
const SWEEP_MS = 50;
/** A longer gap between sweeps is a pause of this process, and is not held against peers. */
const AWAKE_MS_MAX = 2 * SWEEP_MS;
const WARNINGS = { lines: 64, perMs: 30_000 };
const CAUSE_CHARACTERS_MAX = 300;
const SHUT_DOWN = 'this node is shutting down';

/** The real network under the core: calls between nodes over long-lived TCP connections. */
export class PeerNetwork implements Network {
  private readonly self: Identity;
  private readonly limits: PeerLimits;
  private readonly log: Log;
  private readonly handlers: Handlers;
  private readonly context: OutboundContext;
  /** Each kind of traffic has its own connection to a peer, so that none queues behind another. */
  private readonly links: Record<Traffic, Map<string, Outbound>> = {
    urgent: new Map(),
    small: new Map(),
    bulk: new Map(),
  };
  private readonly local: PendingCalls;
  private readonly inbound = new Set<Inbound>();
  private readonly handshaking = new Set<Socket>();
  private readonly warnings: LimitedLog;
  private readonly sweeper: NodeJS.Timeout;
  private sweptAtMs = performance.now();
  private closed = false;

  constructor({ address, clusterName, secret, acceptedSecrets, isolation, tls, log, ...limits }: PeerNetworkOptions) {
    this.self = { address, clusterName, secret, acceptedSecrets, isolation };
    this.limits = { ...DEFAULT_PEER_LIMITS, ...limits };
    this.log = log;
    this.warnings = limitLog(log, 'warn', systemRuntime, WARNINGS);
    this.handlers = new Handlers(this.limits.frameBytesMax, limitLog(log, 'error', systemRuntime, WARNINGS));
    this.context = {
      self: this.self,
      tls,
      limits: this.limits,
      onRefusal: (peer, cause) => this.warn('could not connect to a peer', peer, cause),
    };
    this.local = new PendingCalls(address, this.limits, (frame) => setImmediate(this.answerLocally, frame));
    // Timers run before I/O. Sweeping after it lets the replies that came during a pause count.
    this.sweeper = setInterval(() => setImmediate(() => this.sweep()), SWEEP_MS).unref();
  }

  /** Received bytes are views of a network buffer: copy those that are kept for long. */
  call<Reply>(address: string, method: string, request: unknown, options: CallOptions): Promise<Reply> {
    if (this.closed) return Promise.reject(new CallError('unreachable', SHUT_DOWN));
    if (address === this.self.address) return this.local.start(method, request, options.timeoutMs) as Promise<Reply>;
    const traffic = options.bulk ? 'bulk' : options.urgent ? 'urgent' : 'small';
    const links = this.links[traffic];
    let link = links.get(address);
    if (link === undefined) {
      link = new Outbound(address, traffic, this.context);
      links.set(address, link);
    }
    return link.call(method, request, options.timeoutMs) as Promise<Reply>;
  }

  protocolOf(address: string): number {
    if (address === this.self.address) return PROTOCOL_MAX;
    // Pings keep that connection open.
    return this.links.urgent.get(address)?.protocol ?? 1;
  }

  handle<Request>(method: string, handler: (request: Request) => unknown): void {
    this.handlers.set(method, handler);
  }

  /** Takes over a connection from the peer listener's 'upgrade' event. */
  accept(request: IncomingMessage, stream: Duplex, head: Buffer): void {
    const socket = stream as Socket;
    const peer = socket.remoteAddress ?? 'unknown';
    socket.on('error', () => socket.destroy());
    if (this.closed) {
      socket.destroy();
      return;
    }
    if (head.length > 0) socket.unshift(head);
    this.serve(request, socket).catch((error) => {
      if (error instanceof Refusal) this.warn('refused a peer', peer, error.message);
      else this.log.debug({ peer, cause: messageOf(error) }, 'a peer handshake broke off');
      socket.destroySoon();
    });
  }

  /** Sends the replies that are ready, fails pending calls and closes every connection. */
  close(): void {
    this.closed = true;
    clearInterval(this.sweeper);
    for (const links of Object.values(this.links)) for (const link of links.values()) link.close(SHUT_DOWN);
    for (const { channel } of this.inbound) {
      channel.flush();
      channel.close(SHUT_DOWN);
    }
    for (const socket of this.handshaking) socket.destroy();
    this.local.failAll(new CallError('unreachable', SHUT_DOWN));
  }

  private async serve(request: IncomingMessage, socket: Socket): Promise<void> {
    if (Math.max(this.inbound.size, this.handshaking.size) >= this.limits.inboundConnectionsMax) {
      throw refuse(socket, 503, 'the listener has too many peer connections');
    }
    this.handshaking.add(socket);
    try {
      const { address, bulk } = await withinDeadline(
        socket,
        this.limits.handshakeMs,
        admit(request, socket, this.self),
      );
      const inbound: Inbound = new Inbound(bulk, this.handlers, this.limits, () => this.inbound.delete(inbound));
      this.inbound.add(inbound);
      inbound.channel.attach(socket);
      for (const links of Object.values(this.links)) links.get(address)?.allowDial();
    } finally {
      this.handshaking.delete(socket);
    }
  }

  private readonly answerLocally = (request: Buffer): void => {
    if (!this.closed) this.handlers.answer(frameAt(request, 0), (reply) => this.local.settle(frameAt(reply, 0)));
  };

  private sweep(): void {
    const nowMs = performance.now();
    const awakeMs = Math.min(nowMs - this.sweptAtMs, AWAKE_MS_MAX);
    this.sweptAtMs = nowMs;
    this.local.expire(nowMs);
    for (const inbound of this.inbound) inbound.sweep(nowMs, awakeMs);
    for (const links of Object.values(this.links)) {
      for (const [address, link] of links) {
        link.sweep(nowMs, awakeMs);
        if (!link.isIdle) continue;
        link.close('it is no longer called');
        links.delete(address);
      }
    }
  }

  /** A misconfigured peer redials ten times a second, and a stranger can vary the cause, so both are limited. */
  private warn(message: string, peer: string, fullCause: string): void {
    const cause = fullCause.slice(0, CAUSE_CHARACTERS_MAX);
    this.warnings({ peer, cause }, message, `${message} ${peer} ${cause}`);
  }
}
