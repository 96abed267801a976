import type { Socket } from 'node:net';
import type { TLSSocket } from 'node:tls';
import { identifyUser, passwordOf } from './basic.js';
import { createHostCheck, refuseOtherOrigin } from './browsers.js';
import { commonNameOf } from './certificates.js';
import { ANONYMOUS, isIdentity } from './identity.js';
import { JWT, type OidcVerifier } from './oidc.js';
import { PasswordChecker } from './passwords.js';
import type { Policy } from './policy.js';
import type { Authenticator, CallerHeaders, IdentifyOptions, Refusal, Verdict } from './types.js';

/** A user's password can have two dots too, but a JWT starts with a JSON object. */
const isJwt = (text: string): boolean => text.startsWith('eyJ') && JWT.test(text);

/** The first match wins: token, Basic, certificate, OIDC, anonymous. */
export class PolicyAuthenticator implements Authenticator {
  private readonly passwords = new PasswordChecker();
  private readonly refuseOtherHost: (headers: CallerHeaders) => Refusal | undefined;

  constructor(
    /** Read on every request, so a new one holds at once, on open connections too. */
    public policy: Policy,
    private readonly oidc: OidcVerifier | undefined,
    allowedHosts: readonly string[],
  ) {
    this.refuseOtherHost = createHostCheck(allowedHosts);
  }

  identify(headers: CallerHeaders, socket: Socket, options?: IdentifyOptions): Verdict | Promise<Verdict> {
    const { policy } = this;
    const { authorization = '' } = headers;
    // A Map compares text only once the hashes are equal, so its timing does not tell how close a guess was.
    const holder = policy.tokens.get(authorization);
    if (holder !== undefined) return holder;
    if (!authorization.startsWith('Basic ')) return this.afterBasic(undefined, headers, socket);

    const password = options?.tokenAsPassword ? passwordOf(authorization.slice('Basic '.length)) : undefined;
    if (password !== undefined && (policy.tokens.has(`Bearer ${password}`) || (this.oidc && isJwt(password)))) {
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

  private afterBasic(user: Verdict, headers: CallerHeaders, socket: Socket): Verdict | Promise<Verdict> {
    if (isIdentity(user)) return refuseOtherOrigin(headers) ?? user;
    if (user?.refused === 'unchecked') return user;

    const { certificates } = this.policy;
    const subject = certificates.size > 0 ? certificates.get(commonNameOf(socket) ?? '') : undefined;
    if (subject !== undefined) return refuseOtherOrigin(headers) ?? subject;

    const { authorization } = headers;
    if (this.oidc === undefined || !authorization?.startsWith('Bearer ')) return this.orAnonymous(user, headers);
    const bearer = this.oidc.identify(authorization.slice('Bearer '.length));
    if (bearer instanceof Promise) return bearer.then((verdict) => this.orAnonymous(verdict, headers));
    return this.orAnonymous(bearer, headers);
  }

  private orAnonymous(verdict: Verdict, headers: CallerHeaders): Verdict {
    // Credentials that could not be checked may be a tenant's, whose data must not land in the default tenant.
    if (!this.policy.allowsAnonymous || isIdentity(verdict) || verdict?.refused === 'unchecked') return verdict;
    return refuseOtherOrigin(headers) ?? this.refuseOtherHost(headers) ?? ANONYMOUS;
  }
}
