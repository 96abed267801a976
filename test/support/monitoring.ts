import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Env } from './cluster.js';

export const deployPath = (path: string): string => fileURLToPath(new URL(`../../deploy/${path}`, import.meta.url));

export function dashboardQueries(): string[] {
  const { panels } = JSON.parse(readFileSync(deployPath('grafana/shoal.json'), 'utf8'));
  return panels.flatMap(({ targets = [] }) => targets.map(({ expr }) => expr));
}

/** Settings that turn on both tiers for one node, so that it has every metric. The bucket keeps nothing. */
export async function startTiers(): Promise<{ env: Env; close(): void }> {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-monitoring-'));
  const bucket = createServer((request, response) => {
    const isWrite = request.method === 'PUT';
    request.resume().on('end', () => response.writeHead(isWrite ? 200 : 404).end(isWrite ? '' : NO_SUCH_KEY));
  });
  await new Promise<void>((resolve) => bucket.listen(0, '127.0.0.1', resolve));
  return {
    env: {
      SHOAL_DISK_PATH: folder,
      SHOAL_DISK_MAX: '256MiB',
      SHOAL_S3_URL: `http://127.0.0.1:${(bucket.address() as AddressInfo).port}/bucket`,
      AWS_ACCESS_KEY_ID: 'test',
      AWS_SECRET_ACCESS_KEY: 'test',
      AWS_EC2_METADATA_DISABLED: 'true',
    },
    close() {
      bucket.close().closeAllConnections();
      rmSync(folder, { recursive: true, force: true });
    },
  };
}

const NO_SUCH_KEY = '<Error><Code>NoSuchKey</Code></Error>';
