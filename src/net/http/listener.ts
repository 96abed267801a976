import { once } from 'node:events';
import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerResponse } from 'node:http';
import { type AddressInfo, type Socket, Server as TcpServer } from 'node:net';
import type { Duplex } from 'node:stream';
import type { TLSSocket } from 'node:tls';
import type { Log } from '../../base/log.js';
import { ignore } from '../../base/runtime.js';
import { ACCEPT_BACKLOG, acceptedMaxOf } from '../accepting.js';
import { closeGently } from '../close-gently.js';
import { readInSteps } from '../intake.js';
import { Scheduler } from '../scheduler.js';
import { DEFAULT_TIMEOUTS, type Timeouts } from '../timeouts.js';
import { type ListenerTls, TlsGate } from '../tls/gate.js';
import { keepWritesShort } from '../tls/short-writes.js';
import { type Connection, HEAD_BYTES_MAX } from './connection/connection.js';
import { HttpConnection } from './connection/http-connection.js';
import { Http2Connection, type Http2Context } from './connection/http2-connection.js';
import { refusal, refusalFor, refusalOfHead } from './connection/refusals.js';
import { Bridge } from './lane/bridge.js';
import { LaneConnection, type LaneContext } from './lane/lane-connection.js';
import { ReplyWriter } from './lane/reply-writer.js';
import { requestsUpgrading, type UpgradeFilter } from './upgrade.js';

const CONNECTIONS_MAX = 20_000;
/** Its handler times it out and ends it. */
const UPGRADED: Connection = { sweep: ignore, endKeepAlive: ignore, drain: ignore };

export type UpgradeHandler = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

export interface Listener {
  readonly connectionCount: number;
  /** Rejects with the system's error, such as EADDRINUSE. Without a host it listens on all interfaces. */
  listen(host: string | undefined, port: number): Promise<AddressInfo>;
  /**
   * An upgraded connection belongs to the handler, which must end it before `close`. A request that `isWanted` turns
   * down is served as if it had offered no upgrade.
   */
  onUpgrade(handler: UpgradeHandler, isWanted?: UpgradeFilter): void;
  /** From now on each reply ends its connection, so that clients connect anew and a balancer can send them elsewhere. */
  endKeepAlive(): void;
  /** Closes the present connections, each once its requests are answered, and goes on accepting. */
  drainConnections(): void;
  /** Stops accepting, closes idle connections, finishes requests in flight, and cuts the rest after `graceMs`. */
  close(graceMs: number): Promise<void>;
}

export interface ListenerOptions {
  handler: RequestListener;
  lane: Pick<LaneContext, 'match' | 'services' | 'observer'> | undefined;
  /** Whether requests are waiting for memory. */
  isBusy?(): boolean;
  log: Log;
  tls?: ListenerTls | undefined;
  timeouts?: Partial<Timeouts>;
  connectionsMax?: number;
  /** Those of another listener, which count against the same limit. */
  otherConnections?(): number;
}

export function createListener(options: ListenerOptions): Listener {
  return new HttpListener(options);
}

class HttpListener implements Listener {
  private readonly server: Server;
  private readonly timeouts: Timeouts;
  private readonly connectionsMax: number;
  private readonly lane: LaneContext | undefined;
  private readonly gate: TlsGate | undefined;
  private readonly http2: Http2Context;
  private readonly attachParser: (socket: Socket) => void;
  private readonly connections = new Map<Duplex, Connection>();
  /** Those that node:http reads, by their sockets or bridges. */
  private readonly parsed = new WeakMap<Duplex, HttpConnection>();
  private sweeper: NodeJS.Timeout | undefined;
  private keepsAlive = true;
  private wantsUpgrade: UpgradeFilter = () => true;
  private readonly onEmpty: (() => void)[] = [];

  constructor(private readonly options: ListenerOptions) {
    const timeouts = { ...DEFAULT_TIMEOUTS, ...options.timeouts };
    this.timeouts = timeouts;
    this.server = createHttpServer(timeouts, (request) => this.wantsUpgrade(request));
    this.connectionsMax = options.connectionsMax ?? CONNECTIONS_MAX;
    this.server.maxConnections = acceptedMaxOf(this.connectionsMax, options.tls !== undefined);
    this.lane = options.lane && {
      ...options.lane,
      writer: new ReplyWriter(timeouts.idleMs),
      scheduler: new Scheduler(),
      timeouts,
      attach: (bridge) => this.serveByHttp(bridge as unknown as Socket),
    };
    this.http2 = {
      handler: options.handler,
      timeouts,
      uploads: new Set(),
      active: new Set(),
      running: new Set(),
      isBusy: options.isBusy ?? (() => false),
    };
    this.gate =
      options.tls &&
      new TlsGate({
        ...options.tls,
        handshakeMs: timeouts.handshakeMs,
        log: options.log,
        onSecure: (socket) => this.acceptSecure(socket),
      });
    // node:http must be the one that listens, or its time-out for headers does not run. Its own handler of new
    // connections is set aside here, and is called only for those that node:http is to parse.
    this.attachParser = this.server.listeners('connection')[0].bind(this.server) as (socket: Socket) => void;
    this.server.removeAllListeners('connection').on('connection', (socket) => {
      this.lane?.scheduler.onAccepted();
      if (this.gate === undefined) this.accept(socket);
      else this.gate.accept(socket);
    });
    this.routeEvents();
  }

  get connectionCount(): number {
    return this.connections.size;
  }

  async listen(host: string | undefined, port: number): Promise<AddressInfo> {
    await once(this.server.listen({ host, port, backlog: ACCEPT_BACKLOG }), 'listening');
    this.server.on('error', (error) => this.options.log.error({ err: error }, 'could not accept a connection'));
    const { sweepMs } = this.timeouts;
    // Counting sweeps rather than reading a clock keeps a pause of this process from timing clients out.
    this.sweeper = setInterval(() => {
      this.gate?.sweep(sweepMs);
      this.lane?.writer.refreshDate();
      for (const connection of this.connections.values()) connection.sweep(sweepMs);
    }, sweepMs).unref();
    return this.server.address() as AddressInfo;
  }

  onUpgrade(handler: UpgradeHandler, isWanted = this.wantsUpgrade): void {
    this.wantsUpgrade = isWanted;
    this.server.on('upgrade', (request, socket, head) => {
      (socket as Socket).setTimeout(0);
      // It still counts against the limit. Behind the lane, this is a bridge, and the lane's own socket counts.
      if (this.connections.has(socket)) this.connections.set(socket, UPGRADED);
      handler(request, socket, head);
    });
  }

  endKeepAlive(): void {
    this.keepsAlive = false;
    for (const connection of this.connections.values()) connection.endKeepAlive();
  }

  drainConnections(): void {
    for (const connection of this.connections.values()) connection.drain();
  }

  async close(graceMs: number): Promise<void> {
    // node:http's own close would also cut responses that have ended but are still being sent.
    TcpServer.prototype.close.call(this.server);
    this.gate?.close();
    this.drainConnections();
    const cutOff = setTimeout(() => {
      for (const socket of this.connections.keys()) socket.destroy();
    }, graceMs);
    if (this.connections.size > 0) await new Promise<void>((resolve) => this.onEmpty.push(resolve));
    clearTimeout(cutOff);
    clearInterval(this.sweeper);
    this.server.close();
  }

  private acceptSecure(socket: TLSSocket): void {
    if (socket.alpnProtocol === 'h2') {
      socket.on('error', () => socket.destroy()).on('close', () => this.forget(socket));
      this.connections.set(socket, new Http2Connection(socket, this.http2, this.lackOfRoom()));
    } else {
      socket.allowHalfOpen = true;
      if (this.lane) keepWritesShort(socket);
      this.accept(socket);
    }
  }

  private accept(socket: Socket): void {
    const { lane } = this;
    socket.on('error', () => socket.destroy());
    const lackOfRoom = this.lackOfRoom();
    if (lackOfRoom !== undefined) closeGently(socket, refusal(503, lackOfRoom));
    else if (lane === undefined) this.adopt(socket, this.serveByHttp(socket));
    else {
      const connection = readInSteps(socket, (stepped) => new LaneConnection(stepped, lane));
      this.adopt(connection.socket, connection);
    }
  }

  private lackOfRoom(): string | undefined {
    if (this.connections.size + (this.options.otherConnections?.() ?? 0) < this.connectionsMax) return undefined;
    return `this node is at its limit of ${this.connectionsMax} connections`;
  }

  /** HTTP/2 does without this: ending its keep-alive sends a GOAWAY, which would refuse the first request. */
  private adopt(socket: Socket, connection: Connection): void {
    this.connections.set(socket, connection);
    socket.on('close', () => this.forget(socket));
    if (!this.keepsAlive) connection.endKeepAlive();
  }

  private serveByHttp(socket: Socket): HttpConnection {
    this.attachParser(socket);
    const connection = new HttpConnection(socket, this.options.handler, this.timeouts);
    this.parsed.set(socket, connection);
    return connection;
  }

  private forget(socket: Duplex): void {
    this.connections.delete(socket);
    if (this.connections.size === 0) for (const resolve of this.onEmpty.splice(0)) resolve();
  }

  private routeEvents(): void {
    const on = (socket: Duplex): HttpConnection | undefined => this.parsed.get(socket);
    const onRequest = (request: IncomingMessage, response: ServerResponse, refused: string | undefined): void => {
      const socket: Duplex = request.socket;
      if (socket instanceof Bridge) socket.onRequest(request, response);
      on(socket)?.onRequest(request, response, refused);
    };
    this.server.on('request', (request, response) => onRequest(request, response, refusalOfHead(request)));
    this.server.on('checkExpectation', (request, response) => {
      onRequest(request, response, refusal(417, 'Expect must be 100-continue'));
    });
    this.server.on('connect', (_request, socket) => on(socket)?.fail(refusal(400, 'this server is not a proxy')));
    this.server.on('timeout', (socket: Socket) => on(socket)?.onInactive());
    this.server.on('clientError', (error, socket) => {
      const response = refusalFor(error);
      if (response === undefined) socket.destroy();
      else on(socket)?.fail(response);
    });
  }
}

function createHttpServer({ idleMs, headersMs, sweepMs }: Timeouts, wantsUpgrade: UpgradeFilter): Server {
  const server = createServer({
    IncomingMessage: requestsUpgrading(wantsUpgrade),
    maxHeaderSize: HEAD_BYTES_MAX,
    keepAliveTimeout: idleMs,
    // An upload may take as long as it needs while it makes progress.
    requestTimeout: 0,
    connectionsCheckingInterval: sweepMs,
    // Checked here instead, to answer in JSON.
    requireHostHeader: false,
    noDelay: true,
  });
  // Fields past a limit would be hidden from routes and from the lane, and yet decide where the request ends.
  server.maxHeadersCount = 0;
  server.headersTimeout = headersMs;
  server.timeout = idleMs;
  // Otherwise a client that shuts down its sending side loses the replies that it is waiting for.
  return Object.assign(server, { httpAllowHalfOpen: true });
}
