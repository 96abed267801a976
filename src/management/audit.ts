import type { Context, Middleware } from 'koa';
import type { Identity } from '../auth/types.js';
import type { Log } from '../base/log.js';
import { ignore } from '../base/runtime.js';
import { toHttpError } from '../net/http/errors.js';
import { REQUEST_ID_HEADER } from '../net/http/reply-id.js';
import { requestIdOf } from '../net/request-id.js';
import { createAudit, type Outcome, type Target } from '../protocols/audit.js';

/** Whoever answers the request logs an unexpected error. */
const UNLOGGED: Log = { debug: ignore, info: ignore, warn: ignore, error: ignore };

/** Says what the action is aimed at, such as a key or a team. Never give it a value or a secret. */
export function auditTarget(context: Pick<Context, 'state'>, target: Target): void {
  context.state.auditTarget = target;
}

/** Logs who tried `action` and how it ended. Put it before the route's `guard`, so that it sees refusals too. */
export function audit(log: Log, action: string): Middleware {
  const write = createAudit(log, action);
  return async (context, next) => {
    const from = context.req.socket.remoteAddress;
    const requestId = requestIdOf(context);
    context.set(REQUEST_ID_HEADER, requestId);
    let status = 500;
    try {
      await next();
      status = context.status;
    } catch (error) {
      status = statusOf(error);
      throw error;
    } finally {
      const caller: Identity | undefined = context.state.caller;
      // Anyone who can reach the port could otherwise fill the log.
      const isRoutine = caller === undefined;
      const target = context.state.auditTarget;
      write({ caller, outcome: outcomeOf(status), from, target, isRoutine, details: { status, requestId } });
    }
  };
}

export function statusOf(error: unknown): number {
  return toHttpError(error, UNLOGGED).status;
}

export function outcomeOf(status: number): Outcome {
  if (status === 401 || status === 403) return 'refused';
  return status < 400 ? 'done' : 'failed';
}
