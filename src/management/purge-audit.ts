import { OutcomeUnknownError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { HttpError } from '../net/http/errors.js';
import { requireScope } from '../net/http/guard.js';
import { queryParameter } from '../net/http/query.js';
import type { Reply } from '../net/http/reply.js';
import type { Request, WholeRoute } from '../net/http/route.js';
import { requestIdOf } from '../net/request-id.js';
import { createAudit, type Target } from '../protocols/audit.js';
import { purgeTargetIn } from '../protocols/rest/atomic.js';
import { flagOf } from '../protocols/rest/parameters.js';
import { outcomeOf, statusOf } from './audit.js';

/** Gives the purge route an audit line. The console and the command line ask with `audit=true` that it be kept. */
export function withPurgeAudit(route: WholeRoute, log: Log): WholeRoute {
  const audit = createAudit(log, 'purge');
  return {
    ...route,
    // The scope is checked below, where a refusal is logged too.
    scope: 'any',
    async handle(request, caller) {
      let status = 500;
      let isAsked = false;
      let isUnknown = false;
      try {
        requireScope(caller, 'write');
        isAsked = flagOf(request.query, 'audit');
        const reply = (await route.handle(request, caller)) as Reply;
        status = reply.status;
        return reply;
      } catch (error) {
        status = statusOf(error);
        isUnknown = error instanceof OutcomeUnknownError;
        throw error;
      } finally {
        audit({
          caller,
          outcome: isUnknown ? 'unknown' : outcomeOf(status),
          from: request.socket.remoteAddress,
          target: targetIn(request),
          isRoutine: !isAsked,
          details: { status, requestId: requestIdOf(request) },
        });
      }
    },
  };
}

/** Undefined if the request names none. The route has said what is wrong with it. */
function targetIn({ body, query }: Request): Target | undefined {
  try {
    return { ...purgeTargetIn(body), db: queryParameter(query, 'db') };
  } catch (error) {
    if (error instanceof HttpError) return undefined;
    throw error;
  }
}
