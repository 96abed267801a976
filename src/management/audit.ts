import type { Context, Middleware } from 'koa';
import type { Identity } from '../auth/types.js';
import { DrainingError, ForbiddenError, InvalidError, UnavailableError } from '../base/errors.js';
import { type Log, limitLog } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';
import { HttpError } from '../net/http/errors.js';
import { REQUEST_ID_HEADER } from '../net/http/reply-id.js';
import { LOG_LIMIT } from '../net/observer.js';
import { requestIdOf } from '../net/request-id.js';
import { clipTarget, type Outcome, type Target } from '../protocols/purge-audit.js';

/** Says what the action is aimed at, such as a key or a team. Never give it a value or a secret. */
export function auditTarget(context: Pick<Context, 'state'>, target: Target): void {
  context.state.auditTarget = clipTarget(target);
}

/** Logs who tried `action` and how it ended. Put it before the route's `guard`, so that it sees refusals too. */
export function audit(log: Log, action: string): Middleware {
  // Anyone who can reach the port could otherwise fill the log.
  const warnOfStranger = limitLog(log, 'warn', systemRuntime, LOG_LIMIT);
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
      const outcome = outcomeOf(status);
      const target = context.state.auditTarget;
      const fields = {
        action,
        outcome,
        status,
        who: caller?.id ?? null,
        tenant: caller?.tenant,
        from,
        target,
        requestId,
      };
      if (caller === undefined) warnOfStranger(fields, 'audit');
      else log[outcome === 'done' ? 'info' : 'warn'](fields, 'audit');
    }
  };
}

export function statusOf(error: unknown): number {
  if (error instanceof HttpError) return error.status;
  if (error instanceof InvalidError) return 400;
  if (error instanceof ForbiddenError) return 403;
  return error instanceof UnavailableError || error instanceof DrainingError ? 503 : 500;
}

export function outcomeOf(status: number): Outcome {
  if (status === 401 || status === 403) return 'refused';
  return status < 400 ? 'done' : 'failed';
}
