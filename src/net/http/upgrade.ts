import { IncomingMessage, STATUS_CODES } from 'node:http';
import type { Duplex } from 'node:stream';
import { LINGER_MS } from '../close-gently.js';
import type { Reply } from './reply.js';

export type UpgradeFilter = (request: IncomingMessage) => boolean;

/**
 * Once a server listens for upgrades, node:http hands it every request that offers one. But Java's client and curl offer
 * h2c with ordinary requests, which must be served as they are. node:http decides by a request's `upgrade`, so this
 * class makes that false for the offers that are not wanted.
 */
export function requestsUpgrading(isWanted: UpgradeFilter): typeof IncomingMessage {
  return class extends IncomingMessage {
    declare private offersUpgrade: boolean;

    get upgrade(): boolean {
      return this.offersUpgrade && (this.method === 'CONNECT' || isWanted(this));
    }

    set upgrade(offers: boolean) {
      this.offersUpgrade = offers;
    }
  };
}

/** Answers on a connection that node:http has let go of, and ends it. */
export function refuseUpgrade(stream: Duplex, { status, headers, body }: Reply): void {
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\nContent-Length: ${Buffer.byteLength(body)}\r\n`;
  for (let at = 0; at < headers.length; at += 2) head += `${headers[at]}: ${headers[at + 1]}\r\n`;
  stream.resume().end(`${head}\r\n${body}`);
  setTimeout(() => stream.destroy(), LINGER_MS).unref();
}
