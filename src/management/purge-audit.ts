import { type Log, limitLog } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';
import { HttpError } from '../net/http/errors.js';
import { requireScope } from '../net/http/guard.js';
import { LOG_LIMIT } from '../net/http/observer.js';
import { queryParameter } from '../net/http/query.js';
import type { Reply } from '../net/http/reply.js';
import { requestIdOf } from '../net/http/request-id.js';
import type { Request, WholeRoute } from '../net/http/route.js';
import { purgeTargetIn } from '../protocols/rest/atomic.js';
import { flagOf } from '../protocols/rest/parameters.js';
import { outcomeOf, statusOf, targetOf } from './audit.js';

/**
 * Gives the purge route an audit line. An application may purge thousands of times a second, so only the lines of those
 * who ask with `audit=true`, as the console and the command line do, are never left out.
 */
export function withPurgeAudit(route: WholeRoute, log: Log): WholeRoute {
  const limited = {
    info: limitLog(log, 'info', systemRuntime, LOG_LIMIT),
    warn: limitLog(log, 'warn', systemRuntime, LOG_LIMIT),
  };
  return {
    ...route,
    // The scope is checked below, where a refusal is logged too.
    scope: 'any',
    async handle(request, caller) {
      let status = 500;
      let isAsked = false;
      try {
        requireScope(caller, 'write');
        isAsked = flagOf(request.query, 'audit');
        const reply = (await route.handle(request, caller)) as Reply;
        status = reply.status;
        return reply;
      } catch (error) {
        status = statusOf(error);
        throw error;
      } finally {
        const outcome = outcomeOf(status);
        const { id: who, tenant } = caller;
        const from = request.socket.remoteAddress;
        const target = targetIn(request);
        const fields = { action: 'purge', outcome, status, who, tenant, from, target, requestId: requestIdOf(request) };
        (isAsked ? log : limited)[outcome === 'done' ? 'info' : 'warn'](fields, 'audit');
      }
    },
  };
}

/** Undefined if the request names none. The route has said what is wrong with it. */
function targetIn({ body, query }: Request): object | undefined {
  try {
    return targetOf({ ...purgeTargetIn(body), db: queryParameter(query, 'db') });
  } catch (error) {
    if (error instanceof HttpError) return undefined;
    throw error;
  }
}
