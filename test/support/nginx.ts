import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { eventually, request } from './cluster.js';
import { reservePorts } from './ports.js';
import { toolPath } from './tools.js';

/** nginx with its defaults, serving a node under /shoal. With a path in `proxy_pass`, it decodes and tidies each path. */
export async function startNginx(nodeUrl: string, directives = '') {
  const ports = await reservePorts();
  const folder = mkdtempSync(join(tmpdir(), 'shoal-nginx-'));
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`);
  const server = `server { listen 127.0.0.1:${ports.api}; location /shoal/ { proxy_pass ${nodeUrl}/; ${directives} } }`;
  writeFileSync(
    join(folder, 'nginx.conf'),
    `daemon off; master_process off; pid nginx.pid; events {} http { access_log off; ${paths.join(' ')} ${server} }`,
  );
  const child = spawn(toolPath('nginx'), ['-p', folder, '-c', 'nginx.conf', '-e', 'error.log'], { stdio: 'inherit' });
  const kill = (): boolean => child.kill('SIGKILL');
  process.once('exit', kill);
  const closed = once(child, 'close');
  const origin = `http://127.0.0.1:${ports.api}`;
  await eventually(async () => (await request(origin, '/shoal/healthz')).status === 200);
  return {
    url: `${origin}/shoal`,
    async stop() {
      kill();
      await closed;
      process.off('exit', kill);
      ports.release();
      rmSync(folder, { recursive: true });
    },
  };
}
