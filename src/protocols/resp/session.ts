import type { Socket } from 'node:net';
import { ANONYMOUS, AS_PASSWORD, isIdentity } from '../../auth/identity.js';
import { isJwt } from '../../auth/jwt.js';
import type { CallerHeaders, Identity, Scope, Verdict } from '../../auth/types.js';
import { inDatabase, type Keyspace } from '../../kv/rules.js';
import { SMALL_BYTES_MAX } from '../../net/admission.js';
import { asBytes, CommandError } from './failures.js';
import { Failure, type Protocol } from './reply.js';
import type { Services } from './services.js';
import type { Transaction } from './transaction.js';

const NO_CREDENTIALS: CallerHeaders = {};
/** An open node lets any password in. One of up to this size is kept, since a reloaded auth file may list it. */
const UNKNOWN_BYTES_MAX = 1024;
const TOO_LONG = new CommandError(`WRONGPASS the user and password are longer than ${SMALL_BYTES_MAX} bytes`);
const EXPIRED = new Failure('NOAUTH the token has expired');
export const DEFAULT_USER = Buffer.from('default');
export const NO_AUTH = new CommandError('NOAUTH Authentication required.');

export interface Watch {
  keyspace: Keyspace;
  key: string;
  /** Undefined if the key was absent. Null if it could not be read, which counts as a change. */
  revision: number | undefined | null;
}

let lastId = 0;

/** What one connection's commands share. */
export class Session {
  readonly id = ++lastId;
  protocol: Protocol = 2;
  database = 0;
  name: Buffer | null = null;
  transaction: Transaction | undefined;
  watch: Watch | undefined;
  hasQuit = false;
  /** As of the last `identify`. */
  verdict: Verdict;
  private credentials = NO_CREDENTIALS;
  /** It signed in with a token from the auth file, to which a reload may give an expiry at any time. */
  private hasStaticToken = false;
  private selected: { caller: Identity; database: number; keyspace: Keyspace } | undefined;

  constructor(
    readonly services: Services,
    readonly socket: Socket,
  ) {}

  get identity(): Identity | undefined {
    return isIdentity(this.verdict) ? this.verdict : undefined;
  }

  get tenant(): string {
    return this.identity?.tenant ?? '';
  }

  /** The same object while nothing changes, since operations are grouped by it. */
  get keyspace(): Keyspace {
    const caller = this.caller();
    const { database } = this;
    if (this.selected?.caller !== caller || this.selected.database !== database) {
      this.selected = { caller, database, keyspace: inDatabase(caller, database) };
    }
    return this.selected.keyspace;
  }

  /** Checks the credentials again, so that a reload or an expiry holds on open connections too. */
  identify(): Promise<void> | undefined {
    const verdict = this.services.auth.identify(this.credentials, this.socket, AS_PASSWORD);
    if (verdict instanceof Promise) {
      return verdict.then((late: Verdict) => {
        this.verdict = late;
      });
    }
    this.verdict = verdict;
    if (isIdentity(verdict) && verdict.expiresAtMs !== undefined) this.hasStaticToken = true;
    return undefined;
  }

  /** What to tell a client whose token has run out, which may be idle and never ask. */
  expiryNotice(): Failure | undefined {
    if (!this.hasStaticToken) return undefined;
    const verdict = this.services.auth.identify(this.credentials, this.socket, AS_PASSWORD);
    return verdict && 'hasExpired' in verdict ? EXPIRED : undefined;
  }

  /** A token or a JWT is the password of any user. Rejects with a `CommandError`, and then changes nothing. */
  async signIn(user: Buffer, password: Buffer): Promise<void> {
    const { auth } = this.services;
    const bytes = user.length + password.length;
    if (bytes > SMALL_BYTES_MAX) throw TOO_LONG;
    const basic = { authorization: `Basic ${Buffer.concat([user, Buffer.from(':'), password]).toString('base64')}` };
    const verdict = await auth.identify(basic, this.socket, AS_PASSWORD);
    if (!isIdentity(verdict)) {
      if (verdict?.refused === 'unchecked') throw new CommandError(`UNAVAILABLE ${asBytes(verdict.reason)}`);
      const reason = verdict ? ` (${asBytes(verdict.reason)})` : '';
      throw new CommandError(`WRONGPASS invalid username-password pair or user is disabled.${reason}`);
    }
    // In this form, checking a token again is one look-up.
    const token = password.toString('latin1');
    const bearer = { authorization: `Bearer ${token}` };
    const isToken = verdict !== ANONYMOUS && (await auth.identify(bearer, this.socket)) === verdict;
    if (verdict === ANONYMOUS && bytes > UNKNOWN_BYTES_MAX) this.credentials = NO_CREDENTIALS;
    else this.credentials = isToken ? bearer : basic;
    this.verdict = verdict;
    this.hasStaticToken = verdict.expiresAtMs !== undefined || (isToken && !isJwt(token));
  }

  /** Throws if the caller is unknown, or lacks a scope that `command` needs. */
  caller(scopes: readonly Scope[] = [], command = ''): Identity {
    const { verdict } = this;
    if (verdict === undefined) throw NO_AUTH;
    if (!isIdentity(verdict)) {
      throw new CommandError(
        `${verdict.refused === 'unchecked' ? 'UNAVAILABLE' : 'NOAUTH'} ${asBytes(verdict.reason)}`,
      );
    }
    for (const scope of scopes) {
      if (verdict.scopes.includes(scope)) continue;
      throw new CommandError(`NOPERM this user has no permissions to run the '${command}' command: it needs ${scope}`);
    }
    return verdict;
  }

  /** A copy that later commands, such as SELECT, do not change. */
  copy(): Session {
    return Object.assign(Object.create(Session.prototype), this);
  }

  reset(): void {
    this.protocol = 2;
    this.database = 0;
    this.name = null;
    this.transaction = this.watch = undefined;
    this.credentials = NO_CREDENTIALS;
    this.hasStaticToken = false;
  }
}
