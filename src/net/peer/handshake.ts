/**
 * The dialler asks for an HTTP Upgrade, naming its protocol version, its cluster and a nonce. The listener refuses,
 * or answers 101 with a nonce of its own. With a secret, the dialler then sends an HMAC of both nonces, and the
 * listener returns its own HMAC, or zeros for a refusal. The dialler goes first so that merely connecting to a node
 * yields nothing to guess the secret against. The dialler proves its own secret; the listener takes any that it
 * accepts, and answers with the same one. Over TLS the HMACs cover the session too, so that they cannot be relayed.
 */
import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import { request as httpRequest, type IncomingMessage, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { TLSSocket } from 'node:tls';

/** What every node speaks, and the only one that the first release takes in `Shoal-Protocol`. */
const PROTOCOL_VERSION = '1';
/** Each side names the newest that it speaks in `Shoal-Protocol-Max`, and they use the lower. */
export const PROTOCOL_MAX = 2;
const PROTOCOL_NAME = 'shoal-peer';
const PROOF_BYTES = 32;
const REFUSED_PROOF = Buffer.alloc(PROOF_BYTES);
const WRONG_SECRET = 'the peer secrets differ';

export interface Identity {
  address: string;
  clusterName: string;
  secret: string | undefined;
  /** What a dialler may prove instead of `secret`, while that is being changed. */
  acceptedSecrets?: readonly string[] | undefined;
  /** Why this node may have no peers at all. */
  isolation?: string | undefined;
}

/** The other side was reached, but the two may not talk. Worth a warning, unlike a node that is simply down. */
export class Refusal extends Error {}

export type Traffic = 'urgent' | 'small' | 'bulk';

/** Runs the dialler's side, and gives the agreed protocol. The socket is left paused, at the first frame. */
export async function introduce(socket: Socket, self: Identity, traffic: Traffic): Promise<number> {
  const nonce = randomBytes(16).toString('hex');
  const response = await requestUpgrade(socket, {
    connection: 'Upgrade',
    upgrade: PROTOCOL_NAME,
    'shoal-protocol': PROTOCOL_VERSION,
    'shoal-protocol-max': String(PROTOCOL_MAX),
    'shoal-cluster': encodeURIComponent(self.clusterName),
    'shoal-address': encodeURIComponent(self.address),
    'shoal-traffic': traffic,
    'shoal-auth': self.secret ? 'hmac-sha256' : 'none',
    'shoal-nonce': nonce,
  });
  const protocol = Math.min(PROTOCOL_MAX, Number(field(response, 'shoal-protocol-max')) || 1);
  if (!self.secret) return protocol;
  const transcript = [self.clusterName, self.address, nonce, field(response, 'shoal-nonce'), ...sessionOf(socket)];
  socket.write(proof(self.secret, 'dialler', transcript));
  if (!timingSafeEqual(await readProof(socket), proof(self.secret, 'listener', transcript))) {
    throw new Refusal(WRONG_SECRET);
  }
  return protocol;
}

/** Runs the listener's side. A refusal has been sent by the time it is thrown. */
export async function admit(
  request: IncomingMessage,
  socket: Socket,
  self: Identity,
): Promise<{ address: string; bulk: boolean }> {
  const mismatch = findMismatch(request, self);
  if (mismatch !== undefined) throw refuse(socket, 403, mismatch);
  const address = field(request, 'shoal-address');
  const nonce = randomBytes(16).toString('hex');
  socket.write(
    `HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: ${PROTOCOL_NAME}\r\n` +
      `Shoal-Protocol-Max: ${PROTOCOL_MAX}\r\nShoal-Nonce: ${nonce}\r\n\r\n`,
  );
  if (self.secret) {
    const transcript = [self.clusterName, address, field(request, 'shoal-nonce'), nonce, ...sessionOf(socket)];
    const offered = await readProof(socket);
    const secrets = [self.secret, ...(self.acceptedSecrets ?? [])];
    const proven = secrets.find((secret) => timingSafeEqual(offered, proof(secret, 'dialler', transcript)));
    if (proven === undefined) {
      socket.write(REFUSED_PROOF);
      throw new Refusal(WRONG_SECRET);
    }
    socket.write(proof(proven, 'listener', transcript));
  }
  return { address, bulk: field(request, 'shoal-traffic') === 'bulk' };
}

export function refuse(socket: Socket, status: number, cause: string): Refusal {
  const body = JSON.stringify({ error: cause, code: 'PEER_REFUSED' });
  socket.write(
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\nConnection: close\r\nShoal-Refusal: ${encodeURIComponent(cause)}\r\n` +
      `Content-Type: application/json\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`,
  );
  return new Refusal(cause);
}

function findMismatch(request: IncomingMessage, self: Identity): string | undefined {
  if (field(request, 'upgrade') !== PROTOCOL_NAME) return `this port upgrades to ${PROTOCOL_NAME} only`;
  if (self.isolation !== undefined) return `the listener says: ${self.isolation}`;
  const version = field(request, 'shoal-protocol');
  if (version !== PROTOCOL_VERSION) {
    return `the dialler speaks peer protocol "${version}" and the listener "${PROTOCOL_VERSION}"`;
  }
  const clusterName = field(request, 'shoal-cluster');
  if (clusterName !== self.clusterName) {
    return `the dialler is in cluster "${clusterName}" and the listener in "${self.clusterName}"`;
  }
  const hasSecret = field(request, 'shoal-auth') === 'hmac-sha256';
  if (hasSecret && !self.secret) return 'the dialler has a peer secret and the listener has none';
  if (!hasSecret && self.secret) return 'the listener has a peer secret and the dialler has none';
  return undefined;
}

function field(message: IncomingMessage, name: string): string {
  const text = String(message.headers[name] ?? '');
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function sessionOf(socket: Socket): string[] {
  if (!(socket instanceof TLSSocket)) return [];
  return [socket.exportKeyingMaterial(PROOF_BYTES, `EXPERIMENTAL ${PROTOCOL_NAME}`, Buffer.alloc(0)).toString('hex')];
}

function proof(secret: string, role: 'dialler' | 'listener', transcript: readonly string[]): Buffer {
  return createHmac('sha256', secret)
    .update(JSON.stringify([PROTOCOL_NAME, PROTOCOL_VERSION, role, ...transcript]))
    .digest();
}

function requestUpgrade(socket: Socket, headers: Record<string, string>): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    httpRequest({ createConnection: () => socket, path: '/dist/peer', headers })
      .on('upgrade', (response, _socket, head) => {
        if (head.length > 0) socket.unshift(head);
        if (field(response, 'upgrade') === PROTOCOL_NAME) resolve(response);
        else reject(new Refusal('it upgraded to another protocol'));
      })
      .on('response', (response) => {
        const cause = field(response, 'shoal-refusal');
        reject(new Refusal(cause || `it answered HTTP ${response.statusCode}, so it is not a shoal peer port`));
      })
      .on('error', reject)
      .end();
  });
}

function readProof(socket: Socket): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    function finish(bytes?: Buffer): void {
      socket.off('readable', tryRead).off('end', fail).off('close', fail);
      if (bytes?.length === PROOF_BYTES) resolve(bytes);
      else reject(socket.errored ?? new Error('the connection closed during the handshake'));
    }
    function fail(): void {
      finish();
    }
    function tryRead(): void {
      const bytes: Buffer | null = socket.read(PROOF_BYTES);
      if (bytes !== null) finish(bytes);
    }
    socket.on('readable', tryRead).on('end', fail).on('close', fail);
    if (socket.destroyed) fail();
  });
}

/** Destroys the socket if the handshake takes too long. */
export async function withinDeadline<T>(socket: Socket, timeoutMs: number, handshake: Promise<T>): Promise<T> {
  const timer = setTimeout(() => socket.destroy(new Error(`no handshake within ${timeoutMs} ms`)), timeoutMs);
  try {
    return await handshake;
  } finally {
    clearTimeout(timer);
  }
}
