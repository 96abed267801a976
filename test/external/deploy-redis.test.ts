// What the balancer does with Redis connections, with stand-ins for the nodes that answer anything with their index.
import { once } from 'node:events';
import { createServer as createHttpServer, type Server as HttpServer } from 'node:http';
import { createServer, type Server } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { BALANCER_CONFIG, type Balancer, startBalancer } from '../support/balancer.js';
import { eventually } from '../support/cluster.js';
import { type Ports, reservePorts } from '../support/ports.js';
import { connect, type RespClient } from '../support/resp.js';

/** What the first node's /ready says. */
let phase = 'ready';
let balancer: Balancer;
const ports: Ports[] = [];
const httpServers: HttpServer[] = [];
const respServers: Server[] = [];

beforeAll(async () => {
  for (let index = 0; index < 3; index++) {
    ports.push(await reservePorts());
    for (const port of [ports[index].mgmt, ports[index].api]) {
      const server = createHttpServer((_, response) => {
        const word = index === 0 ? phase : 'ready';
        if (word !== 'nothing') response.writeHead(word === 'ready' ? 200 : 503).end(word);
      });
      httpServers.push(server.listen(port, '127.0.0.1'));
    }
    // The third passes its checks but refuses connections.
    if (index === 2) break;
    const server = createServer((socket) =>
      socket.on('error', () => {}).on('data', () => socket.write(`:${index}\r\n`)),
    );
    respServers.push(server.listen(ports[index].resp, '127.0.0.1'));
    await once(server, 'listening');
  }
  balancer = await startBalancer(ports, BALANCER_CONFIG.replace(/timeout (client|server) \w+/g, 'timeout $1 300ms'));
});

afterAll(async () => {
  await balancer?.stop();
  for (const server of httpServers) server.close().closeAllConnections();
  for (const server of respServers) server.close();
  for (const each of ports) each.release();
});

async function nodesOfNewConnections(): Promise<Set<unknown>> {
  const nodes = new Set();
  for (let count = 0; count < 6; count++) {
    const client = await connect(balancer.respPort);
    nodes.add(await client.send('PING'));
    client.close();
  }
  return nodes;
}

async function connectToFirst(): Promise<RespClient> {
  phase = 'ready';
  return eventually(async () => {
    const client = await connect(balancer.respPort);
    expect(await client.send('PING')).toBe(0);
    return client;
  });
}

test('a refused connection goes to another node', async () => {
  expect(await nodesOfNewConnections()).toEqual(new Set([0, 1]));
});

test("an idle connection outlasts HTTP's time-outs", async () => {
  const client = await connectToFirst();
  await sleep(1000);
  expect(await client.send('PING')).toBe(0);
});

test('a draining node keeps its connections, and gets no new ones', async () => {
  const client = await connectToFirst();
  phase = 'draining';
  // By then its checks have failed often enough to end connections, if they were going to.
  await eventually(() => balancer.isDown(0));
  await sleep(600);
  expect(await nodesOfNewConnections()).toEqual(new Set([1]));
  expect(await client.send('PING')).toBe(0);
});

test.each(['no-majority', 'drained', 'nothing'])('a node that says %s loses its connections', async (word) => {
  const client = await connectToFirst();
  phase = word;
  await client.closed;
  expect(await nodesOfNewConnections()).toEqual(new Set([1]));
});
