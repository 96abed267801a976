import type { Context, Middleware } from 'koa';
import { isIdentity } from '../../auth/identity.js';
import type { Authenticator, Identity, Refusal, Scope, Verdict } from '../../auth/types.js';
import { type ErrorCode, HttpError } from './errors.js';

const REFUSALS: Record<Refusal['refused'], [status: number, code: ErrorCode]> = {
  invalid: [401, 'UNAUTHORIZED'],
  denied: [403, 'FORBIDDEN'],
  foreign: [403, 'FORBIDDEN'],
  unchecked: [503, 'UNAVAILABLE'],
};

/** Throws 401 for no identity, and 403 for one that lacks the scope. With no scope, any identity will do. */
export function requireScope(identity: Verdict, scope: Scope | undefined): Identity {
  if (identity === undefined) throw new HttpError(401, 'UNAUTHORIZED', 'missing or unknown credentials');
  if ('refused' in identity) throw new HttpError(...REFUSALS[identity.refused], identity.reason);
  if (scope !== undefined && !identity.scopes.includes(scope)) {
    throw new HttpError(403, 'FORBIDDEN', `these credentials lack the ${scope} scope`);
  }
  return identity;
}

/** Attach it to each route: routes ignore case, but a router's `use` does not, so a guard there can be walked around. */
export function guard(auth: Authenticator, scope: Scope | undefined): Middleware {
  return async (context, next) => {
    const identity = await auth.identify(context.headers, context.req.socket);
    // For the audit log, which also names those who lack the scope.
    if (isIdentity(identity)) context.state.caller = identity;
    context.state.identity = requireScope(identity, scope);
    await next();
  };
}

/** The caller of a route that has a `guard`. */
export function identityOf(context: Pick<Context, 'state'>): Identity {
  return requireScope(context.state.identity, undefined);
}
