import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { eventually, request } from './cluster.js';
import { type Ports, reservePorts } from './ports.js';
import { toolPath } from './tools.js';

export const BALANCER_CONFIG = readFileSync(new URL('../../deploy/haproxy.cfg', import.meta.url), 'utf8');

export interface Balancer {
  url: string;
  /** Whether HAProxy's latest word on the node at this index is that it is down. */
  isDown(index: number): boolean;
  respPort: number;
  /** The same for Redis clients. A node that is 'stopping' keeps its connections and gets no new ones. */
  respStateOf(index: number): 'UP' | 'DOWN' | 'stopping';
  stop(): Promise<void>;
}

/** HAProxy with loopback ports in place of the config's addresses. Servers beyond `nodes` are left out. */
export async function startBalancer(nodes: readonly Ports[], config = BALANCER_CONFIG): Promise<Balancer> {
  const ports = await reservePorts();
  const folder = mkdtempSync(join(tmpdir(), 'shoal-balancer-'));
  const local = config
    .replace('bind :8080', `bind 127.0.0.1:${ports.api}`)
    .replace('bind :6379', `bind 127.0.0.1:${ports.resp}`)
    .replace(/nameserver docker \S+/, `nameserver docker 127.0.0.1:${ports.peer}`)
    .replaceAll('abns@shoal-writes', `abns@shoal-writes-${ports.api}`)
    .replace(/server shoal-(\d) \S+:(8080|6379) port 8081/g, (_, number, port) => {
      const node = nodes[number - 1];
      return node ? `server shoal-${number} 127.0.0.1:${port === '8080' ? node.api : node.resp} port ${node.mgmt}` : '';
    });
  writeFileSync(join(folder, 'haproxy.cfg'), local);

  // -dW makes a warning about the config an error.
  const child = spawn(toolPath('haproxy'), ['-db', '-dW', '-f', join(folder, 'haproxy.cfg')]);
  const kill = (): boolean => child.kill('SIGKILL');
  process.once('exit', kill);
  const closed = once(child, 'close');
  let output = '';
  for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (output += text));

  function stateOf(backend: string, index: number) {
    const changes = [...output.matchAll(new RegExp(`${backend}/shoal-${index + 1} is (UP|DOWN|stopping)`, 'g'))];
    return (changes.at(-1)?.[1] ?? 'UP') as ReturnType<Balancer['respStateOf']>;
  }

  const balancer: Balancer = {
    url: `http://127.0.0.1:${ports.api}`,
    isDown: (index) => stateOf('nodes', index) === 'DOWN',
    respPort: ports.resp,
    respStateOf: (index) => stateOf('redis', index),
    async stop() {
      kill();
      await closed;
      process.off('exit', kill);
      ports.release();
      rmSync(folder, { recursive: true });
    },
  };
  try {
    await eventually(async () => child.exitCode !== null || (await request(balancer.url, '/healthz')).status === 200);
    if (child.exitCode !== null) throw new Error(`HAProxy ended: ${output}`);
  } catch (error) {
    await balancer.stop();
    throw error;
  }
  return balancer;
}
