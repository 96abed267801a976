import Router from '@koa/router';
import type { Authenticator } from '../../auth/types.js';
import { guard, identityOf } from '../../net/http/guard.js';
import { withOwnTeams } from '../teams.js';
import type { Stats } from './types.js';

export function createStatsRouter({ stats, auth }: { stats: Stats; auth: Authenticator }): Router {
  const router = new Router();
  router.get('/cluster/stats', guard(auth, 'read'), async (context) => {
    context.set('Cache-Control', 'no-store');
    const identity = identityOf(context);
    context.body = withOwnTeams(identity, await stats.cluster(identity.tenant));
  });
  return router;
}
