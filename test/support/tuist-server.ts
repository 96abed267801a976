// A stand-in for the Tuist server, on loopback.
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';

/** A status, a body for a 200 (text goes as it is), or null to break the connection. */
export type Canned = number | object | string | null;

export async function startTuistServer() {
  const standIn = {
    url: '',
    /** By token. Any other gets 401. */
    answers: new Map<string, Canned>(),
    /** An older server has only /api/projects. */
    route: '/api/cache/access',
    calls: [] as { path?: string; token: string; requestId: unknown }[],
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
  const server = createServer(({ url: path, headers }, response) => {
    const token = headers.authorization?.slice('Bearer '.length) ?? '';
    standIn.calls.push({ path, token, requestId: headers['x-request-id'] });
    const known = standIn.answers.has(token) ? standIn.answers.get(token) : 401;
    const answer = path === standIn.route ? known : 404;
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
