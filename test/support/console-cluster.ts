import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Cluster, type ClusterOptions, eventually, type RequestOptions, startCluster } from './cluster.js';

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

const writeTokens = (file: string, identities: readonly { id: string }[]): void =>
  writeFileSync(file, JSON.stringify({ tokens: identities.map((each) => ({ ...each, token: `${each.id}-token` })) }));

/** Gives the identity `guest` these fields in the running cluster, and waits until the first node has them. */
export async function setGuest(
  { nodes: [node] }: Cluster,
  fields: { scopes: string[]; tenant: string },
): Promise<void> {
  writeTokens(node.env.SHOAL_AUTH_CONFIG as string, [...IDENTITIES, { id: 'guest', ...fields }]);
  await eventually(async () => {
    const { scopes, tenant } = (await node.management('/console/api/me', as('guest'))).json;
    return tenant === fields.tenant && String(scopes) === String(fields.scopes);
  });
}

/** Each identity's token is its id and `-token`. The nodes' own requests go as the operator. */
export async function startConsoleCluster(options: ClusterOptions = {}): Promise<[Cluster, stop: () => Promise<void>]> {
  const folder = mkdtempSync(join(tmpdir(), 'shoal-console-'));
  const file = join(folder, 'auth.yaml');
  writeTokens(file, IDENTITIES);
  const env = {
    SHOAL_AUTH_CONFIG: file,
    SHOAL_AUTH_TOKEN: 'operator-token',
    SHOAL_PEER_SECRET: 'peers',
    ...options.env,
  };
  const cluster = await startCluster({ ...options, env });
  return [cluster, () => cluster.stop().finally(() => rmSync(folder, { recursive: true }))];
}
