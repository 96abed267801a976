import Router from '@koa/router';
import { createAuthenticator } from '../auth/authenticator.js';
import type { Authenticator } from '../auth/types.js';
import { guard } from '../http/guard.js';
import type { Drain } from './drain.js';

function anyOf(secrets: readonly (string | undefined)[]): Authenticator {
  const checks = secrets.filter(Boolean).map((token) => createAuthenticator({ token }));
  if (checks.length === 0) return createAuthenticator({});
  return {
    identify: async (authorization, socket) =>
      (await Promise.all(checks.map((check) => check.identify(authorization, socket)))).find(Boolean),
  };
}

/** HyperCache's two plain routes on the peer listener. They take any of `secrets`, and are open if none is set. */
export function createPeerRouter({ drain, secrets }: { drain: Drain; secrets: (string | undefined)[] }): Router {
  const auth = anyOf(secrets);
  const router = new Router();
  router.get('/health', guard(auth, 'read'), (context) => {
    const { draining } = drain.report();
    context.status = draining ? 503 : 200;
    context.body = draining ? 'draining' : 'ok';
  });
  router.post('/dist/drain', guard(auth, 'admin'), (context) => {
    void drain.begin();
    context.body = { draining: true };
  });
  return router;
}
