import type { Socket } from 'node:net';

export type Scope = 'read' | 'write' | 'admin';

export interface Identity {
  id: string;
  /** No scope implies another. */
  scopes: readonly Scope[];
  tenant: string;
  /** The build teams that it may use, its default first. Undefined allows any. */
  teams: readonly string[] | undefined;
  /** It may use, and see, only the keys that start with this. Undefined allows any. */
  keyPrefix?: string | undefined;
  /** The end of a static token, in milliseconds since 1970. */
  expiresAtMs?: number | undefined;
}

/** What an entry of the auth file allows. */
export interface Rights extends Pick<Identity, 'scopes' | 'teams' | 'keyPrefix'> {
  tenant: string | undefined;
}

/** Why a caller has no identity, in words for the caller. */
export interface Refusal {
  /**
   * `denied`: the credentials are genuine, and nothing is allowed to them. `unchecked`: they may be right, but cannot be
   * checked now. `foreign`: another site's page sent it.
   */
  refused: 'invalid' | 'denied' | 'unchecked' | 'foreign';
  reason: string;
  /** It is a static token past its `expires`. */
  hasExpired?: true;
}

/** Undefined if the caller showed nothing that is known here. */
export type Verdict = Identity | Refusal | undefined;

/** By lower-case name, from HTTP/1.1 or HTTP/2. */
export interface CallerHeaders {
  readonly authorization?: string | undefined;
  readonly host?: string | undefined;
  readonly ':authority'?: string | undefined;
  readonly origin?: string | undefined;
  readonly 'sec-fetch-site'?: string | undefined;
}

export interface IdentifyOptions {
  /** A token or a JWT may come as the password of Basic credentials, under any user name. */
  tokenAsPassword?: boolean;
}

export interface Authenticator {
  /** It answers at once when it can, because this runs on every request. */
  identify(headers: CallerHeaders, socket: Socket, options?: IdentifyOptions): Verdict | Promise<Verdict>;
}
