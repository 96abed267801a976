import type { Socket } from 'node:net';
import { createServer, type Server, type TLSSocket } from 'node:tls';
import { type LimitedLog, type Log, limitLog } from '../../base/log.js';
import { systemRuntime } from '../../base/runtime.js';
import type { Certificates } from './certificates.js';

const WARNINGS = { lines: 64, perMs: 30_000 };

export interface ListenerTls {
  certificates: Certificates;
  /** With authorities to check clients against: whether one that fails the check may still connect. */
  clientOptional: boolean;
  http2: boolean;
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

  constructor(private readonly options: TlsGateOptions) {
    const { certificates, clientOptional, http2, log } = options;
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

  accept(socket: Socket): void {
    const ends = endsOf(socket);
    this.handshakes.set(ends, { socket, waitedMs: 0 });
    socket.on('error', () => socket.destroy());
    socket.on('close', () => {
      if (this.handshakes.get(ends)?.socket === socket) this.handshakes.delete(ends);
    });
    // A load balancer's check connects and hangs up, and should not be waited for.
    socket.allowHalfOpen = false;
    this.server.emit('connection', socket);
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

  private onSecure(socket: TLSSocket): void {
    this.handshakes.delete(endsOf(socket));
    // Node.js calls a resumed TLS 1.3 session authorized even if it never had a certificate.
    if (socket.authorized && socket.getPeerCertificate()?.raw === undefined) socket.authorized = false;
    socket.disableRenegotiation();
    this.options.onSecure(socket);
  }

  private onFailure(error: NodeJS.ErrnoException, socket: TLSSocket): void {
    const cause = String(socket.authorizationError ?? error.code);
    const from = socket.remoteAddress;
    socket.destroy();
    if (cause !== 'ECONNRESET') this.warn({ from, cause }, 'a TLS handshake failed', cause);
  }
}

function endsOf(socket: Socket): string {
  return `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}`;
}
