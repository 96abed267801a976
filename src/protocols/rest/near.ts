// The near cache's WebSocket. It carries the messages of `kv/near/messages.ts` as JSON, and holds none of their rules.
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import type { Duplex } from 'node:stream';
import { type WebSocket, WebSocketServer } from 'ws';
import type { Authenticator, Identity } from '../../auth/types.js';
import { DrainingError, UnavailableError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { ClientMessage } from '../../kv/near/messages.js';
import { keyFault } from '../../kv/rules.js';
import type { NearConnection, NearService } from '../../kv/types.js';
import { badRequest, errorReply, HttpError } from '../../net/http/errors.js';
import { requireScope } from '../../net/http/guard.js';
import type { Handler } from '../../net/http/route.js';
import { refuseUpgrade } from '../../net/http/upgrade.js';

export const NEAR_PATH = '/v1/near';
const PROTOCOL = 'shoal.near.1';
const MESSAGE_BYTES_MAX = 32 * 1024;
/** A client that leaves this much unread is cut off. */
const UNSENT_BYTES_MAX = 512 * 1024;
/** How often credentials are checked again. */
const CHECK_MS = 500;
/** A client that has been silent for so many checks, 10 minutes, may be gone. If not, its next read connects anew. */
const QUIET_CHECKS = 1200;
const GOODBYE_MS = 500;
const GOING_AWAY = 1001;

export interface NearSocketOptions {
  near: NearService;
  auth: Authenticator;
  connectionsMax: number;
  log: Log;
}

interface Client {
  request: IncomingMessage;
  tenant: string;
  keyPrefix: string | undefined;
  socket: WebSocket;
  connection: NearConnection;
  quietChecks: number;
  isChecking: boolean;
}

/** For a request that has lost its `Upgrade` on the way, or never had one. */
export const needsUpgrade: Handler = () => {
  throw new HttpError(426, 'BAD_REQUEST', 'this route is a WebSocket; a proxy must pass Upgrade and Connection on');
};

const isNumber = (value: unknown): boolean => typeof value === 'number';
const isKey = (key: unknown): boolean => typeof key === 'string' && keyFault(key) === undefined;
const isListOf = (list: unknown, isItem: (item: unknown) => boolean): boolean =>
  Array.isArray(list) && list.every(isItem);
const isCopy = (copy: unknown): boolean =>
  Array.isArray(copy) && isKey(copy[0]) && isNumber(copy[1]) && typeof copy[2] === 'string';

function parseMessage(text: string): ClientMessage | undefined {
  try {
    const message = JSON.parse(text);
    const { heard = 0, release = [], used = [], offer = [0, []] } = message;
    const isOffer = isNumber(offer[0]) && Array.isArray(offer) && offer.length === 2 && isListOf(offer[1], isCopy);
    return isNumber(heard) && isListOf(release, isKey) && isListOf(used, isKey) && isOffer ? message : undefined;
  } catch {
    return undefined;
  }
}

export class NearSockets {
  private readonly server = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: MESSAGE_BYTES_MAX,
    // Pings are answered here, where what is unsent has a bound.
    autoPong: false,
    handleProtocols: () => PROTOCOL,
  });
  private readonly clients = new Set<Client>();
  private readonly byTenant = new Map<string, number>();
  private checker: NodeJS.Timeout | undefined;

  constructor(private readonly options: NearSocketOptions) {}

  wants({ method, url = '', headers }: IncomingMessage): boolean {
    return method === 'GET' && url.split('?')[0] === NEAR_PATH && headers.upgrade?.toLowerCase() === 'websocket';
  }

  async accept(request: IncomingMessage, stream: Duplex, head: Buffer): Promise<void> {
    stream.on('error', () => stream.destroy());
    try {
      const caller = await this.identify(request);
      this.checkRequest(request, caller.tenant);
      this.server.handleUpgrade(request, stream, head, (socket) => this.serve(request, caller, socket));
    } catch (error) {
      refuseUpgrade(stream, errorReply(error, this.options.log));
    }
  }

  private async identify({ headers, socket }: IncomingMessage): Promise<Identity> {
    return requireScope(await this.options.auth.identify(headers, socket as Socket), 'read');
  }

  private checkRequest({ headers }: IncomingMessage, tenant: string): void {
    const { near, connectionsMax } = this.options;
    if (!headers['sec-websocket-protocol']?.split(/\s*,\s*/).includes(PROTOCOL)) {
      throw badRequest(`Sec-WebSocket-Protocol must name ${PROTOCOL}`);
    }
    if (!near.isOpen) throw new DrainingError();
    // A tenant may have only as many as are still free, which is half of what the other tenants leave.
    if ((this.byTenant.get(tenant) ?? 0) >= connectionsMax - this.clients.size) {
      throw new UnavailableError('this node has no room for another near client of this tenant');
    }
  }

  private serve(request: IncomingMessage, caller: Identity, socket: WebSocket): void {
    const { tenant, keyPrefix } = caller;
    const isReading = (): boolean => {
      if (socket.bufferedAmount > UNSENT_BYTES_MAX) socket.terminate();
      return socket.readyState === socket.OPEN;
    };
    socket.on('error', () => socket.terminate());
    const connection = this.options.near.open(caller, {
      send: (message) => isReading() && socket.send(JSON.stringify(message)),
      close(reason) {
        socket.close(GOING_AWAY, reason);
        setTimeout(() => socket.terminate(), GOODBYE_MS).unref();
      },
    });
    const client: Client = { request, tenant, keyPrefix, socket, connection, quietChecks: 0, isChecking: false };
    this.count(client, 1);
    socket.on('message', (data) => {
      const message = parseMessage(data.toString());
      client.quietChecks = 0;
      if (message) connection.receive(message);
      else connection.close('a message was malformed');
    });
    socket.on('ping', (data) => isReading() && socket.pong(data));
    socket.on('close', () => {
      this.count(client, -1);
      connection.close('the connection has ended');
    });
  }

  private count(client: Client, change: 1 | -1): void {
    const count = (this.byTenant.get(client.tenant) ?? 0) + change;
    if (count > 0) this.byTenant.set(client.tenant, count);
    else this.byTenant.delete(client.tenant);
    if (change > 0) this.clients.add(client);
    else this.clients.delete(client);
    if (this.clients.size > 0) this.checker ??= setInterval(() => this.checkAll(), CHECK_MS).unref();
    else {
      clearInterval(this.checker);
      this.checker = undefined;
    }
  }

  private checkAll(): void {
    for (const client of this.clients) {
      if (++client.quietChecks > QUIET_CHECKS) client.connection.close('the connection was idle');
      if (!client.isChecking) void this.checkCredentials(client);
    }
  }

  private async checkCredentials(client: Client): Promise<void> {
    client.isChecking = true;
    const caller = await this.identify(client.request).catch(() => undefined);
    client.isChecking = false;
    const isSame = caller?.tenant === client.tenant && caller.keyPrefix === client.keyPrefix;
    if (!isSame) client.connection.close('the credentials no longer hold');
  }
}
