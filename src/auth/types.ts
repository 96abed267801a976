import type { Socket } from 'node:net';

export type Scope = 'read' | 'write' | 'admin';

export interface Identity {
  id: string;
  /** No scope implies another. */
  scopes: readonly Scope[];
  tenant: string;
  /** The build teams that it may use, its default first. Undefined allows any. */
  teams: readonly string[] | undefined;
}

export interface Authenticator {
  /** Undefined means 401. It answers at once when it can, because this runs on every request. */
  identify(authorization: string | undefined, socket: Socket): Identity | undefined | Promise<Identity | undefined>;
}
