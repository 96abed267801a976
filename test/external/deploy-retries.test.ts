// What the balancer sends again, with stand-ins for the nodes that count what reaches them.
import { once } from 'node:events';
import { createServer, type Server, type ServerResponse } from 'node:http';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { DrainingError } from '../../src/base/errors.js';
import type { Log } from '../../src/base/log.js';
import { errorReply, HttpError } from '../../src/net/http/errors.js';
import { BALANCER_CONFIG, type Balancer, startBalancer } from '../support/balancer.js';
import { request } from '../support/cluster.js';
import { type Ports, reservePorts } from '../support/ports.js';

type Behaviour = (response: ServerResponse) => void;

const refuse =
  (error: Error): Behaviour =>
  (response) => {
    const { status, body } = errorReply(error, {} as Log);
    response.writeHead(status).end(body as string);
  };
const draining = refuse(new DrainingError());
const succeed: Behaviour = (response) => response.end('done');

let script: Behaviour[] = [succeed];
let bodies: string[] = [];
let balancer: Balancer;
const ports: Ports[] = [];
const servers: Server[] = [];

/** The tries meet `behaviours` in turn, and then the last for ever. */
function send(method: string, behaviours: Behaviour[], body = 'x') {
  [script, bodies] = [behaviours, []];
  return request(balancer.url, '/v1/cache/k', { method, body, headers: { 'content-length': `${body.length}` } });
}

beforeAll(async () => {
  for (let index = 0; index < 3; index++) {
    ports.push(await reservePorts());
    servers.push(createServer((_, response) => response.end()).listen(ports[index].mgmt, '127.0.0.1'));
    // The third passes its checks but refuses connections.
    if (index === 2) break;
    const api = createServer(async (incoming, response) => {
      const count = bodies.push(Buffer.concat(await incoming.toArray()).toString());
      script[Math.min(count, script.length) - 1](response);
    });
    servers.push(api.listen(ports[index].api, '127.0.0.1'));
    await once(api, 'listening');
  }
  balancer = await startBalancer(ports, BALANCER_CONFIG.replace(/timeout server \w+/, 'timeout server 2s'));
});

afterAll(async () => {
  await balancer?.stop();
  for (const server of servers) server.close().closeAllConnections();
  for (const each of ports) each.release();
});

test('a refused connection is tried on another node, whatever the size of the body', async () => {
  for (let count = 0; count < 6; count++) {
    expect((await send('POST', [succeed], 'x'.repeat(500_000))).status).toBe(200);
    expect(bodies.map(({ length }) => length)).toEqual([500_000]);
  }
});

test.each(['PUT', 'POST', 'DELETE'])('a %s that meets DRAINING is sent again, whole', async (method) => {
  const body = 'x'.repeat(100_000);
  expect((await send(method, [draining, draining, succeed], body)).text).toBe('done');
  expect(bodies).toEqual([body, body, body]);
});

test.each([1, 500_000])('DRAINING that retries cannot cure reaches the client as it was (%i bytes)', async (bytes) => {
  const { status, json } = await send('PUT', [draining], 'x'.repeat(bytes));
  expect([status, json.code]).toEqual([503, 'DRAINING']);
});

test.each<[string, Behaviour]>([
  ['UNAVAILABLE', refuse(new HttpError(503, 'UNAVAILABLE', 'too few owners of "code":"DRAINING"'))],
  ['an internal error', refuse(new HttpError(500, 'INTERNAL', 'internal error'))],
  ['a broken connection', (response) => response.destroy()],
  ['a time-out', () => {}],
])('nothing is sent again after %s', async (_, failure) => {
  // So that the failure comes on a connection that has been used before.
  for (let count = 0; count < 3; count++) await send('POST', [succeed]);
  const outcome = await send('POST', [failure, succeed]).then(
    ({ status }) => String(status),
    ({ code }) => code,
  );
  expect(outcome).toMatch(/^(50\d|ECONNRESET)$/);
  expect(bodies).toHaveLength(1);
});
