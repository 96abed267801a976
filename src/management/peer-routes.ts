import Router from '@koa/router';
import { ANONYMOUS, bearerHeaderOf, withAllScopes, withUsualScheme } from '../auth/identity.js';
import type { Authenticator } from '../auth/types.js';
import type { Log } from '../base/log.js';
import { guard } from '../net/http/guard.js';
import { audit } from './audit.js';
import type { Drain } from './drain.js';

export interface PeerRouterOptions {
  drain: Drain;
  auth: Authenticator;
  log: Log;
  secrets: readonly (string | undefined)[];
}

function withSecrets(clients: Authenticator, secrets: PeerRouterOptions['secrets']): Authenticator {
  const headersOfPeers = new Set(secrets.flatMap((secret) => (secret ? [bearerHeaderOf(secret)] : [])));
  return {
    async identify(headers, socket) {
      if (headersOfPeers.has(withUsualScheme(headers).authorization ?? '')) return withAllScopes('peer');
      const verdict = await clients.identify(headers, socket);
      // Anonymous callers are refused: this listener may face the network while the others stay on loopback.
      return verdict === ANONYMOUS && headersOfPeers.size > 0 ? undefined : verdict;
    },
  };
}

/** HyperCache's two plain routes on the peer listener. They take a client's credentials, or any of `secrets`. */
export function createPeerRouter({ drain, auth: clients, secrets, log }: PeerRouterOptions): Router {
  const auth = withSecrets(clients, secrets);
  const router = new Router();
  router.get('/health', guard(auth, 'read'), (context) => {
    const { draining } = drain.report();
    context.status = draining ? 503 : 200;
    context.body = draining ? 'draining' : 'ok';
  });
  router.post('/dist/drain', audit(log, 'drain'), guard(auth, 'admin'), (context) => {
    void drain.begin();
    context.body = { draining: true };
  });
  return router;
}
