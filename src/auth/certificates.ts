import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';

/** Reading a certificate costs more than serving a request. */
const subjects = new WeakMap<Socket, { commonName: unknown; expiresAtMs: number }>();

/** The common name in the caller's certificate, if that was verified and has not expired since. */
export function commonNameOf(socket: Socket): string | undefined {
  const secure = socket as TLSSocket;
  // `authorized` stays true when a renegotiation brings a certificate that fails.
  if (secure.authorized !== true || secure.authorizationError) return undefined;
  let subject = subjects.get(socket);
  if (subject === undefined) {
    // Null once the socket has closed.
    const certificate = secure.getPeerCertificate();
    subject = { commonName: certificate?.subject?.CN, expiresAtMs: Date.parse(certificate?.valid_to) };
    subjects.set(socket, subject);
  }
  // A subject with several common names gives an array, and names no one.
  return typeof subject.commonName === 'string' && Date.now() < subject.expiresAtMs ? subject.commonName : undefined;
}
