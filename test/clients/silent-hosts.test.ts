// A socket that is still connecting holds its process, `unref` or not. A host that drops packets keeps it so for minutes.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { Worker } from 'node:worker_threads';
import { afterAll, beforeAll, expect, test } from 'vitest';
import type { Cluster } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { NEAR } from '../support/near.js';
import { reservePorts } from '../support/ports.js';
import { THIS_CHECKOUT } from '../support/processes.js';

const HELD_MS = 20_000;
const ports = await reservePorts();
const silentUrl = `http://127.0.0.1:${ports.api}`;
let listener: Worker;
let fillers: Socket[] = [];
let cluster: Cluster;

// The system ignores new connections to a listener that accepts none, once its backlog is full.
beforeAll(async () => {
  const program = `
    require('node:net').createServer().listen({ host: '127.0.0.1', port: ${ports.api}, backlog: 1 }, () => {
      require('node:worker_threads').parentPort.postMessage('listening');
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    });`;
  listener = new Worker(program, { eval: true });
  await once(listener, 'message');
  fillers = Array.from({ length: 4 }, () => connect(ports.api, '127.0.0.1').on('error', () => {}));
  cluster = await startEmbedded({ size: 1 });
});
afterAll(async () => {
  for (const socket of fillers) socket.destroy();
  await Promise.all([listener?.terminate(), cluster?.stop()]);
  await ports.release();
});

/** The exit code and signal of a program that never closes its client. */
function endOf(options: object, body: string): Promise<unknown[]> {
  const program = `
    import { ShoalClient } from '${pathToFileURL(join(THIS_CHECKOUT, 'dist/src/client/index.js'))}';
    const cache = new ShoalClient(${JSON.stringify({ attemptTimeout: 400, ...options })});
    ${body}`;
  const child = spawn(process.execPath, ['--input-type=module', '-e', program], { stdio: 'inherit', timeout: HELD_MS });
  return once(child, 'exit');
}

test.concurrent("the near cache's connection to a silent host lets the process end", async () => {
  const body = `await cache.set('k', 1); while (cache.stats().nearHits === 0) await cache.get('k');`;
  expect(await endOf({ urls: [cluster.nodes[0].apiUrl, silentUrl], near: NEAR }, body)).toEqual([0, null]);
});

test.concurrent("the probes for an outage's end let the process end", async () => {
  const body = `await new Promise((resolve) => cache.on('outage', () => setTimeout(resolve, 3000)).get('k'));`;
  expect(await endOf({ urls: Array(24).fill(silentUrl), failOpen: true }, body)).toEqual([0, null]);
});
