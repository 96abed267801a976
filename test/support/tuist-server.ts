// A stand-in for the Tuist server, on loopback.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';

/** A status, a body for a 200 (text goes as it is), or null to break the connection. */
export type Canned = number | object | string | null;

/** The server's API refuses these, whatever they grant. */
const isCacheToken = (token: string) => Buffer.from(token.split('.')[1] ?? '', 'base64url').includes('"typ":"cache"');

export async function startTuistServer() {
  const standIn = {
    url: '',
    /** By token. Any other gets 401. */
    answers: new Map<string, Canned>(),
    /** An older server has only /api/projects. */
    route: '/api/cache/access',
    /** The one credential that may introspect. */
    client: { id: 'cache_node', secret: 'node secret&=+' },
    calls: [] as { path?: string; token: string; requestId: unknown }[],
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
  function answerTo(path: string | undefined, token: string, form: URLSearchParams): Canned | undefined {
    if (path === '/oauth2/introspect') {
      const { id, secret } = standIn.client;
      if (form.get('client_id') !== id || form.get('client_secret') !== secret) return 401;
      return standIn.answers.has(token) ? standIn.answers.get(token) : { active: false };
    }
    if (path !== standIn.route) return 404;
    return standIn.answers.has(token) && !isCacheToken(token) ? standIn.answers.get(token) : 401;
  }
  const server = createServer(async (request, response) => {
    const { url: path, headers, method } = request;
    const isForm = method === 'POST' && headers['content-type']?.startsWith('application/x-www-form-urlencoded');
    const form = new URLSearchParams(isForm ? await text(request) : '');
    const token = form.get('token') ?? headers.authorization?.slice('Bearer '.length) ?? '';
    standIn.calls.push({ path, token, requestId: headers['x-request-id'] });
    const answer = answerTo(path, token, form);
    if (answer === null) response.destroy();
    else if (typeof answer === 'number') response.writeHead(answer, { location: '/elsewhere' }).end();
    else response.end(typeof answer === 'string' ? answer : JSON.stringify(answer));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  standIn.url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  return standIn;
}

export type TuistStandIn = Awaited<ReturnType<typeof startTuistServer>>;

export const grants = (write: string[], read: string[] = []) => ({ cache_grants: { project: { read, write } } });
