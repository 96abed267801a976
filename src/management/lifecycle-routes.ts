import Router from '@koa/router';
import type { Authenticator } from '../auth/types.js';
import type { Log } from '../base/log.js';
import type { Membership } from '../cluster/membership.js';
import { guard, identityOf } from '../net/http/guard.js';
import { queryParameter } from '../net/http/query.js';
import { audit } from './audit.js';
import type { Drain } from './drain.js';

interface Options {
  drain: Drain;
  membership: Pick<Membership, 'formingAdvice'>;
  auth: Authenticator;
  log: Log;
}

/** Health, readiness and drain, on the management listener. */
export function createLifecycleRouter({ drain, membership, auth, log }: Options): Router {
  const router = new Router();
  router.get('/health', (context) => {
    context.body = 'ok';
  });
  router.get('/ready', (context) => {
    const { phase } = drain.report();
    context.status = phase === 'ready' ? 200 : 503;
    // Scripts compare the plain answer with one word.
    const advice = phase === 'forming' && context.querystring === 'verbose' && membership.formingAdvice;
    context.body = advice ? `${phase}\n${advice}\n` : phase;
  });
  router.get('/drain', guard(auth, 'read'), (context) => {
    context.body = drain.report();
  });
  router.get('/drain/plan', guard(auth, 'admin'), async (context) => {
    context.set('Cache-Control', 'no-store');
    context.body = await drain.planner.plan(queryParameter(context.querystring, 'node'), identityOf(context).tenant);
  });
  router.post('/drain', audit(log, 'drain'), guard(auth, 'admin'), (context) => {
    void drain.begin();
    context.body = drain.report();
  });
  return router;
}
