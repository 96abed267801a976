import type Router from '@koa/router';
import Koa, { type Context, type Middleware } from 'koa';
import type { Log } from '../../base/log.js';
import type { RequestObserver } from '../observer.js';
import { logFor } from '../request-id.js';
import { drainBody } from './body.js';
import { errorReply, HttpError } from './errors.js';
import { checkQuery } from './query.js';
import { sendReply } from './reply.js';
import { returnIdOnError } from './reply-id.js';

/** Puts `middleware` outside all the rest, where it sees the replies to errors too. */
export function wrapApp(app: Koa, middleware: Middleware): Koa {
  app.middleware.unshift(middleware);
  return app;
}

/** For `wrapApp`. It tells the observer of each request once its response has closed. */
export function observedBy(observer: RequestObserver): Middleware {
  return (context, next) => {
    const startedAtMs = performance.now();
    const { method, headers, state, req, res } = context;
    const request = { method, headers, state, socket: req.socket };
    res.once('close', () => {
      const status = res.writableEnded ? res.statusCode : 0;
      observer.record(state.metric ?? 'other', request, status, performance.now() - startedAtMs);
    });
    return returnIdOnError(context, next);
  };
}

/** An app that tries the routers in order, and answers every failure with `{error, code}`. */
export function createApp(log: Log, ...routers: Router[]): Koa {
  const app = new Koa();
  app.on('error', (error: unknown, context?: Context) => {
    if (isClientFault(error)) log.debug({ err: error }, 'a client went away');
    else (context ? logFor(log, context) : log).error({ err: error, method: context?.method }, 'a response failed');
  });
  app.use(async (context, next) => {
    try {
      checkQuery(queryOf(context));
      await next();
    } catch (error) {
      if (context.headerSent || !context.writable) {
        context.res.destroy();
        if (error instanceof HttpError) return;
        throw error;
      }
      // These would describe the body that the route had meant to send.
      for (const name of ['Content-Length', 'Content-Encoding', 'ETag']) context.remove(name);
      sendReply(context, errorReply(error, logFor(log, context)));
    }
    const closing = context.headerSent || context.res.getHeader('Connection') === 'close';
    if (!closing && !(await drainBody(context.req))) context.set('Connection', 'close');
  });
  for (const router of routers) app.use(router.routes());
  app.use((context) => refuseUnrouted(context, routers));
  return app;
}

function queryOf(context: Context): string {
  try {
    return context.querystring;
  } catch {
    throw new HttpError(400, 'BAD_REQUEST', 'the request target is not a valid URL');
  }
}

function refuseUnrouted(context: Context, routers: readonly Router[]): never {
  const layers = routers.flatMap((router) => router.match(context.path, context.method).path);
  const methods = [...new Set(layers.flatMap((layer) => layer.methods))].sort();
  if (methods.length === 0 || methods.includes(context.method)) throw new HttpError(404, 'NOT_FOUND', 'no such route');
  context.set('Allow', methods.join(', '));
  throw new HttpError(405, 'BAD_REQUEST', `this route takes ${methods.join(', ')}, not ${context.method}`);
}

const CLIENT_FAULTS = /^(HPE_|ECONNRESET$|ECONNABORTED$|EPIPE$|ERR_STREAM_PREMATURE_CLOSE$|ERR_HTTP_REQUEST_TIMEOUT$)/;

function isClientFault(error: unknown): boolean {
  return error instanceof Error && 'code' in error && CLIENT_FAULTS.test(String(error.code));
}
