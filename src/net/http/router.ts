// The koa side of the route table.
import Router, { type RouterMiddleware } from '@koa/router';
import { logFor } from '../request-id.js';
import { checkWhole } from './content.js';
import { failureReply, identify, type Services } from './exchange.js';
import { headersOf, KoaExchange } from './koa-exchange.js';
import { sendReply } from './reply.js';
import type { Route } from './route.js';

/** Adds the routes to `router`, after any that it has. */
export function createRouter(routes: readonly Route[], services: Services, router = new Router()): Router {
  for (const route of routes) router.register(route.path, [route.method], serveRoute(route, services));
  return router;
}

/** The caller is known before any of the body is read, so that none is held for a caller who will be refused. */
export function serveRoute(route: Route, services: Services): RouterMiddleware {
  const word = route.isAmongKeys ? route.path.slice(route.path.lastIndexOf('/')) : undefined;
  const needsWhole = takesContent(route);
  return async (context, next) => {
    if (word && !context.path.replace(/\/$/, '').endsWith(word)) return next();
    context.state.metric = route.metric;
    try {
      const caller = await identify(route, services.auth, headersOf(context), context.req.socket, context.querystring);
      context.state.identity = caller;
      if (needsWhole) checkWhole(context.headers);
      if (route.body === 'stream') await route.handle(context, caller);
      else await new KoaExchange(route, services, context).serve(caller);
    } catch (error) {
      if (context.headerSent) throw error;
      sendReply(context, failureReply(route, error, logFor(services.log, context)));
    }
  };
}

function takesContent(route: Route): boolean {
  if (route.body !== 'stream') return route.body === 'value' || route.body === 'batch';
  return (route.method === 'PUT' || route.method === 'POST') && !route.takesParts;
}
