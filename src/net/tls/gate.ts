import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';
import { type LimitedLog, type Log, limitLog } from '../../base/log.js';
import { systemRuntime } from '../../base/runtime.js';
import type { Certificates } from './certificates.js';
import { RecordFeed } from './record-feed.js';
import { RecordRoom } from './record-room.js';

const WARNINGS = { lines: 64, perMs: 30_000 };

export interface ListenerTls {
  certificates: Certificates;
  /** With authorities to check clients against: whether one that fails the check may still connect. */
  clientOptional: boolean;
  http2: boolean;
  /** For what is decrypted before its request is admitted. Without it, sockets are read as fast as they fill. */
  recordBytesMax?: number;
  /** This many connections at a time do without that limit, since a `RecordFeed` takes half as much CPU again. */
  unpacedMax?: number;
}

export interface TlsGateOptions extends ListenerTls {
  handshakeMs: number;
  log: Log;
  onSecure(socket: TLSSocket): void;
}

/** Takes accepted connections through the TLS handshake. */
export class TlsGate {
  private readonly server: Server;
  /** By their addresses, which are all that a plain socket and its TLS socket have in common. */
  private readonly handshakes = new Map<string, { socket: Socket; waitedMs: number }>();
  private readonly warn: LimitedLog;
  private readonly room: RecordRoom | undefined;
  private unpaced = 0;

  constructor(private readonly options: TlsGateOptions) {
    const { certificates, clientOptional, http2, recordBytesMax, log } = options;
    this.room = recordBytesMax === undefined ? undefined : new RecordRoom(systemRuntime, recordBytesMax);
    this.warn = limitLog(log, 'warn', systemRuntime, WARNINGS);
    this.server = createServer({
      ...certificates.options,
      requestCert: certificates.options.ca !== undefined,
      rejectUnauthorized: !clientOptional,
      ALPNProtocols: [...(http2 ? ['h2'] : []), 'http/1.1', 'http/1.0'],
    });
    certificates.onReload(() => this.server.setSecureContext(certificates.options));
    this.server.on('secureConnection', (socket) => this.onSecure(socket));
    this.server.on('tlsClientError', (error, socket) => this.onFailure(error, socket));
  }

  accept(accepted: Socket): void {
    const feed = this.feedFor(accepted);
    const socket = feed?.socket ?? accepted;
    const ends = endsOf(socket);
    this.handshakes.set(ends, { socket, waitedMs: 0 });
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      if (this.handshakes.get(ends)?.socket === socket) this.handshakes.delete(ends);
    });
    // A load balancer's check connects and hangs up, and should not be waited for.
    const stream = feed ?? socket;
    stream.allowHalfOpen = false;
    this.server.emit('connection', stream);
  }

  sweep(awakeMs: number): void {
    for (const handshake of this.handshakes.values()) {
      handshake.waitedMs += awakeMs;
      if (handshake.waitedMs >= this.options.handshakeMs) handshake.socket.destroy();
    }
  }

  /** Cuts the handshakes that are under way. */
  close(): void {
    for (const { socket } of this.handshakes.values()) socket.destroy();
  }

  private feedFor(accepted: Socket): RecordFeed | undefined {
    if (this.room && this.unpaced >= (this.options.unpacedMax ?? 0)) return new RecordFeed(accepted, this.room);
    this.unpaced++;
    accepted.once('close', () => this.unpaced--);
    return undefined;
  }

  private onSecure(socket: TLSSocket): void {
    RecordFeed.under(socket)?.attach(socket);
    this.handshakes.delete(endsOf(socket));
    // Node.js calls a resumed TLS 1.3 session authorized even if it never had a certificate.
    if (socket.authorized && socket.getPeerCertificate()?.raw === undefined) socket.authorized = false;
    socket.disableRenegotiation();
    this.options.onSecure(socket);
  }

  private onFailure(error: NodeJS.ErrnoException, socket: TLSSocket): void {
    const cause = String(socket.authorizationError ?? error.code);
    const from = (RecordFeed.under(socket)?.socket ?? socket).remoteAddress;
    socket.destroy();
    if (cause !== 'ECONNRESET') this.warn({ from, cause }, 'a TLS handshake failed', cause);
  }
}

function endsOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}
