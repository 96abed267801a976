import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Cluster, type ClusterOptions, type RequestOptions, startCluster } from './cluster.js';

const IDENTITIES = [
  { id: 'operator', scopes: ['read', 'write', 'admin'], tenant: 'shop' },
  { id: 'viewer', scopes: ['read'], tenant: 'shop' },
  { id: 'uploader', scopes: ['write'], tenant: 'shop' },
  { id: 'web', scopes: ['read', 'write'], tenant: 'shop', teams: ['web', 'Acme'] },
  { id: 'neighbour', scopes: ['read', 'write'], tenant: 'other' },
];

export const as = (id: string, options: RequestOptions = {}): RequestOptions => ({
  ...options,
  headers: { ...options.headers, authorization: `Bearer ${id}-token` },
});

/** Each identity's token is its id and `-token`. The nodes' own requests go as the operator. */
export async function startConsoleCluster(options: ClusterOptions = {}): Promise<[Cluster, stop: () => Promise<void>]> {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-console-'));
  const file = join(folder, 'auth.yaml');
  writeFileSync(file, JSON.stringify({ tokens: IDENTITIES.map((each) => ({ ...each, token: `${each.id}-token` })) }));
  const env = {
    SHOAL_AUTH_CONFIG: file,
    SHOAL_AUTH_TOKEN: 'operator-token',
    SHOAL_PEER_SECRET: 'peers',
    ...options.env,
  };
  const cluster = await startCluster({ ...options, env });
  return [cluster, () => cluster.stop().finally(() => rmSync(folder, { recursive: true }))];
}
