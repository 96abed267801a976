import { createServer, type Server } from 'node:net';

// Below the range that systems give to outgoing connections, so a port stays free while its node restarts.
const PORT_FIRST = 12_000;
const BLOCK_SIZE = 5;
const BLOCK_COUNT = 4000;

export interface Ports {
  api: number;
  mgmt: number;
  peer: number;
  resp: number;
  release(): void;
}

function bind(port: number): Promise<Server | undefined> {
  return new Promise((resolve) => {
    const server = createServer((socket) => socket.destroy()).unref();
    server.once('error', () => resolve(undefined));
    server.listen(port, '127.0.0.1', () => resolve(server));
  });
}

export async function isFree(port: number): Promise<boolean> {
  const server = await bind(port);
  if (server) await new Promise((resolve) => server.close(resolve));
  return server !== undefined;
}

/** Four loopback ports. Listening on the port before them is a lock that all test runs on the machine respect. */
export async function reservePorts(): Promise<Ports> {
  for (let attempt = 0; attempt < 200; attempt++) {
    const base = PORT_FIRST + BLOCK_SIZE * Math.floor(Math.random() * BLOCK_COUNT);
    const lock = await bind(base);
    if (!lock) continue;
    const [api, mgmt, peer, resp] = [base + 1, base + 2, base + 3, base + 4];
    if ((await Promise.all([api, mgmt, peer, resp].map(isFree))).every(Boolean)) {
      return { api, mgmt, peer, resp, release: () => void lock.close() };
    }
    lock.close();
  }
  throw new Error('found no free loopback ports');
}
