import { once } from 'node:events';
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net';
import { limitLog } from '../../base/log.js';
import { systemRuntime, within } from '../../base/runtime.js';
import { ACCEPT_BACKLOG, acceptedMaxOf } from '../../net/accepting.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { closeGently } from '../../net/close-gently.js';
import { readInSteps } from '../../net/intake.js';
import { LOG_LIMIT, type RequestObserver } from '../../net/observer.js';
import { Scheduler } from '../../net/scheduler.js';
import { DEFAULT_TIMEOUTS, type Timeouts } from '../../net/timeouts.js';
import { type ListenerTls, TlsGate } from '../../net/tls/gate.js';
import { keepWritesShort } from '../../net/tls/short-writes.js';
import { type ConnectionContext, RespConnection } from './connection.js';
import { PauseWatch } from './pause.js';
import type { Services } from './services.js';
import { Encoder } from './wire/encoder.js';

const SEND_AWAY_MS = 1000;
/** Clients keep idle connections for good, so only the system's probes find those whose other end is gone. */
const PROBE_AFTER_MS = 60_000;

export interface RespListenerOptions {
  services: Services;
  observer: Pick<RequestObserver, 'record'>;
  connectionsMax: number;
  /** Those of another listener, which count against the same limit. */
  otherConnections?(): number;
  tls?: ListenerTls | undefined;
  timeouts?: Partial<Timeouts>;
}

export class RespListener {
  private readonly server: Server;
  private readonly context: ConnectionContext;
  private readonly gate: TlsGate | undefined;
  private readonly connections = new Set<RespConnection>();
  private readonly onEmpty: (() => void)[] = [];
  private sweeper: NodeJS.Timeout | undefined;
  private hasSeenDrain = false;

  constructor(private readonly options: RespListenerOptions) {
    const { services, observer, tls, connectionsMax } = options;
    const { admission, valueBytesMax, commandBytesMax, log } = services;
    const timeouts = { ...DEFAULT_TIMEOUTS, ...options.timeouts };
    this.context = {
      services,
      admission,
      observer,
      timeouts,
      valueBytesMax,
      commandBytesMax,
      oversize: admission.share(0),
      // A script or a JWT may be longer than a small value limit.
      limits: { wordBytesMax: Math.max(valueBytesMax, SMALL_BYTES_MAX), commandBytesMax },
      encoder: new Encoder(),
      scheduler: new Scheduler(),
      pauses: new PauseWatch(timeouts.sweepMs, () => {
        for (const connection of this.connections) connection.onPause();
      }),
      warn: limitLog(log, 'warn', systemRuntime, LOG_LIMIT),
    };
    const onSecure = (socket: Parameters<typeof keepWritesShort>[0]): void => {
      socket.allowHalfOpen = true;
      keepWritesShort(socket);
      this.accept(socket);
    };
    this.gate = tls && new TlsGate({ ...tls, http2: false, handshakeMs: timeouts.handshakeMs, log, onSecure });
    const socketOptions = {
      allowHalfOpen: true,
      noDelay: true,
      keepAlive: true,
      keepAliveInitialDelay: PROBE_AFTER_MS,
    };
    this.server = createServer(socketOptions, (socket) => {
      this.context.scheduler.onAccepted();
      this.context.pauses.onAccepted();
      if (this.gate) this.gate.accept(socket);
      else this.accept(socket);
    });
    this.server.maxConnections = acceptedMaxOf(connectionsMax, tls !== undefined);
  }

  get port(): number {
    return (this.server.address() as AddressInfo | null)?.port ?? 0;
  }

  get connectionCount(): number {
    return this.connections.size;
  }

  /** Rejects with the system's error, such as EADDRINUSE. Without a host it listens on all interfaces. */
  async listen(host: string | undefined, port: number): Promise<AddressInfo> {
    const { services, timeouts } = this.context;
    await once(this.server.listen({ host, port, backlog: ACCEPT_BACKLOG }), 'listening');
    this.server.on('error', (error) => services.log.error({ err: error }, 'could not accept a connection'));
    // Counting sweeps rather than reading a clock keeps a pause of this process from timing clients out.
    this.sweeper = setInterval(() => this.sweep(timeouts.sweepMs), timeouts.sweepMs).unref();
    return this.server.address() as AddressInfo;
  }

  /** Stops accepting, and gives the connections a moment to close. */
  async sendAway(): Promise<void> {
    this.server.close();
    this.gate?.close();
    for (const connection of this.connections) connection.drain();
    await within(systemRuntime, SEND_AWAY_MS, this.whenEmpty());
  }

  /** The same, but it waits for commands in flight, and cuts them after `graceMs`. */
  async close(graceMs: number): Promise<void> {
    void this.sendAway();
    await within(systemRuntime, graceMs, this.whenEmpty());
    for (const { socket } of this.connections) socket.destroy();
    clearInterval(this.sweeper);
  }

  private async whenEmpty(): Promise<void> {
    if (this.connections.size > 0) await new Promise<void>((resolve) => this.onEmpty.push(resolve));
  }

  private sweep(awakeMs: number): void {
    // Clients should move before their next write is refused. Those that come back may still read.
    const sendsAway = !this.hasSeenDrain && this.context.services.values.draining;
    this.hasSeenDrain ||= sendsAway;
    this.context.pauses.look();
    this.gate?.sweep(awakeMs);
    for (const connection of this.connections) {
      if (sendsAway) connection.drain();
      connection.sweep(awakeMs);
    }
  }

  private accept(socket: Socket): void {
    socket.on('error', () => socket.destroy());
    if (this.connections.size + (this.options.otherConnections?.() ?? 0) >= this.options.connectionsMax) {
      closeGently(socket, '-ERR max number of clients reached\r\n');
      return;
    }
    const connection = readInSteps(socket, (stepped) => new RespConnection(stepped, this.context));
    this.connections.add(connection);
    if (this.context.pauses.isInBacklog) connection.onPause();
    connection.socket.on('close', () => {
      this.connections.delete(connection);
      if (this.connections.size === 0) for (const resolve of this.onEmpty.splice(0)) resolve();
    });
  }
}
