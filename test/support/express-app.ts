// An Express app with logins and a rate limit in Redis, set up as those packages' own manuals do it.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { RedisStore as SessionStore } from 'connect-redis';
import express, { type ErrorRequestHandler } from 'express';
import { rateLimit } from 'express-rate-limit';
import session from 'express-session';
import { RedisStore as LimitStore, type RedisReply } from 'rate-limit-redis';
import { createClient } from 'redis';

declare module 'express-session' {
  interface SessionData {
    user: string;
  }
}

/** The one counter that every request adds to. */
export const COUNTER_KEY = 'rl:everyone';

/** `POST /login/NAME` signs in, and `GET /me` gives the name, or 401. A failure is 500 with its message. */
export async function startExpressApp(redisUrl: string) {
  const client = createClient({ url: redisUrl });
  // It reconnects by itself, but an error that nobody listens to would end the process.
  client.on('error', () => {});
  await client.connect();

  const app = express();
  const store = new LimitStore({ sendCommand: (...words) => client.sendCommand<RedisReply>(words) });
  app.use(rateLimit({ store, windowMs: 3_600_000, limit: 1e9, keyGenerator: () => 'everyone' }));
  app.use(session({ store: new SessionStore({ client }), secret: 'test', resave: false, saveUninitialized: false }));
  app.post('/login/:user', (request, response, next) => {
    request.session.user = request.params.user;
    // Left to itself, express-session saves after it has sent the status.
    request.session.save((error) => (error ? next(error) : response.send(request.session.user)));
  });
  app.get('/me', ({ session: { user } }, response) => void response.status(user ? 200 : 401).send(user));
  const onError: ErrorRequestHandler = (error, _request, response, _next) => {
    if (!response.headersSent) response.status(500).send(error.message);
  };
  app.use(onError);

  const server = app.listen(0, '127.0.0.1');
  await once(server, 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    client,
    stop() {
      server.close().closeAllConnections();
      client.destroy();
    },
  };
}

export type ExpressApp = Awaited<ReturnType<typeof startExpressApp>>;
