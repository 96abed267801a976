import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { identifyUser, passwordOf } from './basic.js';
import { createHostCheck, refuseOtherOrigin } from './browsers.js';
import { commonNameOf } from './certificates.js';
import { formatExpiry } from './expiry.js';
import { ANONYMOUS, invalidToken, isIdentity, withUsualScheme } from './identity.js';
import { isJwt } from './jwt.js';
import type { OidcVerifier } from './oidc.js';
import { PasswordChecker } from './passwords.js';
import type { Policy } from './policy.js';
import type { RefusalLog } from './refusal-log.js';
import type { Authenticator, CallerHeaders, IdentifyOptions, Identity, Refusal, Verdict } from './types.js';

/** The first match wins: token, Basic, certificate, OIDC, anonymous. */
export class PolicyAuthenticator implements Authenticator {
  private readonly passwords = new PasswordChecker();
  private readonly refuseOtherHost: (headers: CallerHeaders) => Refusal | undefined;

  constructor(
    /** Read on every request, so a new one holds at once, on open connections too. */
    public policy: Policy,
    private readonly oidc: OidcVerifier | undefined,
    allowedHosts: readonly string[],
    private readonly refusals?: RefusalLog,
  ) {
    this.refuseOtherHost = createHostCheck(allowedHosts);
  }

  identify(headers: CallerHeaders, socket: Socket, options?: IdentifyOptions): Verdict | Promise<Verdict> {
    const { policy } = this;
    const { authorization = '' } = headers;
    const holder = policy.tokens.get(authorization);
    if (holder !== undefined) return holder.expiresAtMs === undefined ? holder : this.unlessExpired(holder);
    const usual = withUsualScheme(headers);
    if (usual !== headers) return this.identify(usual, socket, options);
    if (!authorization.startsWith('Basic ')) return this.afterBasic(undefined, headers, socket);

    const password = options?.tokenAsPassword ? passwordOf(authorization.slice('Basic '.length)) : undefined;
    if (
      password !== undefined &&
      (policy.tokens.has(`Bearer ${password}`) || (this.oidc?.hasIssuers && isJwt(password)))
    ) {
      // Unlike a bearer token, a saved password goes out with any page's requests.
      return refuseOtherOrigin(headers) ?? this.identify({ ...headers, authorization: `Bearer ${password}` }, socket);
    }

    const isEncrypted = (socket as TLSSocket | null)?.encrypted === true;
    const user = identifyUser(authorization.slice('Basic '.length), isEncrypted, policy, this.passwords);
    if (!(user instanceof Promise)) return this.afterBasic(user, headers, socket);
    // The user may have been revoked while the password was being checked.
    return user.then((verdict) =>
      policy === this.policy ? this.afterBasic(verdict, headers, socket) : this.identify(headers, socket, options),
    );
  }

  /** An expired token is refused. It must not fall back to anonymous, who may be allowed more. */
  private unlessExpired(holder: Identity): Verdict {
    const { id, expiresAtMs = Infinity } = holder;
    if (Date.now() < expiresAtMs) return holder;
    const cause = `it expired at ${formatExpiry(expiresAtMs)}`;
    this.refusals?.known(cause, { id });
    return { ...invalidToken(cause), hasExpired: true };
  }

  private afterBasic(user: Verdict, headers: CallerHeaders, socket: Socket): Verdict | Promise<Verdict> {
    if (isIdentity(user)) return refuseOtherOrigin(headers) ?? user;
    if (user?.refused === 'unchecked') return user;

    const { certificates } = this.policy;
    const subject = certificates.size > 0 ? certificates.get(commonNameOf(socket) ?? '') : undefined;
    if (subject !== undefined) return refuseOtherOrigin(headers) ?? subject;

    const { authorization } = headers;
    if (!this.oidc?.hasIssuers || !authorization?.startsWith('Bearer ')) return this.orAnonymous(user, headers);
    const bearer = this.oidc.identify(authorization.slice('Bearer '.length));
    if (bearer instanceof Promise) return bearer.then((verdict) => this.afterJwt(verdict, headers));
    return this.afterJwt(bearer, headers);
  }

  /** With rules, a JWT never falls back to anonymous. A read-only token could otherwise write once it had expired. */
  private afterJwt(verdict: Verdict, headers: CallerHeaders): Verdict {
    return verdict !== undefined && this.policy.oidcRules ? verdict : this.orAnonymous(verdict, headers);
  }

  private orAnonymous(verdict: Verdict, headers: CallerHeaders): Verdict {
    // Credentials that could not be checked may be a tenant's, whose data must not land in the default tenant.
    if (!this.policy.allowsAnonymous || isIdentity(verdict) || verdict?.refused === 'unchecked') return verdict;
    return refuseOtherOrigin(headers) ?? this.refuseOtherHost(headers) ?? ANONYMOUS;
  }
}
