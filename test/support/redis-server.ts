// A real Redis on loopback, to compare replies with.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { eventually } from './cluster.js';
import { reservePorts } from './ports.js';
import { toolPath } from './tools.js';

export interface RedisServer {
  port: number;
  url: string;
  stop(): Promise<void>;
}

/** It saves nothing. `flags` are added to its command line, such as `['--requirepass', 'secret']`. */
export async function startRedis(flags: readonly string[] = []): Promise<RedisServer> {
  const program = toolPath('redis-server');
  const folder = await mkdtemp(join(tmpdir(), 'shoal-redis-'));
  const { api: port, release } = await reservePorts();
  const child = spawn(program, ['--bind', '127.0.0.1', '--port', `${port}`, '--save', '', '--dir', folder, ...flags]);
  const closed = once(child, 'close');
  const kill = () => child.kill('SIGKILL');
  process.on('exit', kill);
  let output = '';
  for (const stream of [child.stdout, child.stderr]) {
    stream.on('data', (text) => {
      output = (output + text).slice(-4000);
    });
  }
  async function stop() {
    kill();
    await closed;
    process.off('exit', kill);
    release();
    await rm(folder, { recursive: true, force: true });
  }

  const isReady = () => output.includes('Ready to accept connections');
  await eventually(() => isReady() || child.exitCode !== null).catch(kill);
  if (!isReady()) {
    await stop();
    throw new Error(`redis-server did not start:\n${output}`);
  }
  return { port, url: `redis://127.0.0.1:${port}`, stop };
}
