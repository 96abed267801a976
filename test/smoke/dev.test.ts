import { once } from 'node:events';
import { createServer } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { eventually, request } from '../support/cluster.js';
import { isFree, reservePorts } from '../support/ports.js';
import { runShoal } from '../support/processes.js';

async function reserve() {
  const ports = await reservePorts();
  onTestFinished(ports.release);
  return ports;
}

async function startDev(port?: number, ...args: string[]) {
  const [api, mgmt, peer, resp] = (await Promise.all([reserve(), reserve(), reserve(), reserve()])).map(
    (ports) => ports.api,
  );
  const run = runShoal([
    'dev',
    `--port=${port ?? api}`,
    `--mgmt-port=${mgmt}`,
    `--peer-port=${peer}`,
    `--resp-port=${resp}`,
    ...args,
  ]);
  onTestFinished(async () => void (await run.kill()));
  await eventually(() => expect(run.stdout, run.stderr).toContain('Ctrl-C'));
  const nodes = [...run.stdout.matchAll(/node-\d +(\S+) .* pid (\d+)/g)].map(([, url, pid]) => ({ url, pid: +pid }));
  const allGone = async () => (await Promise.all([mgmt, mgmt + 1, mgmt + 2].map(isFree))).every(Boolean);
  return { run, nodes, allGone };
}

test('it prints what works, outlives one node, and Ctrl-C stops the rest', async () => {
  const { run, nodes, allGone } = await startDev();
  expect(nodes).toHaveLength(3);
  expect(run.stdout).toContain(`TURBO_API=${nodes[0].url} TURBO_TOKEN=dev TURBO_TEAM=dev`);
  expect(run.stdout).toContain(
    `SHOAL_URL=${nodes[0].url} SHOAL_MGMT_URL=${/management (\S+)/.exec(run.stdout)?.[1]}\n`,
  );
  expect(await (await fetch(/console: (\S+)/.exec(run.stdout)?.[1] ?? '')).text()).toContain('<title>shoal</title>');
  const [, body, url] = /curl -X PUT --data (\S+) (\S+)/.exec(run.stdout) ?? [];
  expect((await fetch(url, { method: 'PUT', body })).status).toBe(200);

  process.kill(nodes[0].pid, 'SIGKILL');
  await eventually(() => expect(run.stdout).toContain('node-1 was ended by SIGKILL; 2 of 3'));
  expect(await (await fetch(/curl (http\S+)/.exec(run.stdout)?.[1] ?? '')).text()).toBe(body);

  run.signal('SIGINT');
  expect((await run.exited).code).toBe(0);
  expect(await allGone()).toBe(true);
});

test('it passes over a busy port, hands its settings on, and leaves no node behind when killed', async () => {
  const ports = await reserve();
  const occupant = createServer().listen(ports.api, '127.0.0.1');
  onTestFinished(() => void occupant.close());
  await once(occupant, 'listening');

  const { run, nodes, allGone } = await startDev(ports.api, '--auth-token=hush');
  expect(run.stdout).toMatch(new RegExp(`Ports in use.*${ports.api}`));
  expect(run.stdout).not.toContain('hush');
  expect(run.stdout).toMatch(/export SHOAL_TOKEN=\.\.\..*Bearer \$SHOAL_TOKEN/s);
  expect(nodes[0].url).toBe(`http://127.0.0.1:${ports.api + 1}`);
  expect((await request(nodes[0].url, '/v1/me')).status).toBe(401);

  run.signal('SIGKILL');
  await eventually(allGone);
});
