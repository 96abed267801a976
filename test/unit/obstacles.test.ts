// `config check` on set-ups that can never form. It opens no socket, so the seeds here are never dialled.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, expect, test } from 'vitest';
import { checkConfiguration } from '../../src/cli/config-check.js';
import { createAuthority } from '../support/certificates.js';

const ca = await createAuthority();
afterAll(ca.remove);
const SHOAL_AUTH_CONFIG = join(ca.directory, 'auth.yaml');
writeFileSync(SHOAL_AUTH_CONFIG, 'tokens:\n  - { id: ci, token: a-long-enough-token, scopes: [read] }\n');
const THREE = { SHOAL_SEEDS: 'cache-1:7946,cache-2:7946,cache-3:7946', SHOAL_ADVERTISE_ADDR: '192.0.2.1' };
const TOKEN = { SHOAL_AUTH_TOKEN: 'token' };

async function peerTls(usages: ('serverAuth' | 'clientAuth')[]) {
  const { certPath, keyPath } = await ca.issue({ usages });
  return { ...TOKEN, SHOAL_PEER_TLS_CERT: certPath, SHOAL_PEER_TLS_KEY: keyPath, SHOAL_PEER_TLS_CA: ca.certPath };
}

test.each([
  [/SHOAL_AUTH_CONFIG is set and SHOAL_PEER_SECRET is not.*the same one/, { ...THREE, SHOAL_AUTH_CONFIG }],
  [/SHOAL_PEER_SECRET is not/, { ...THREE, SHOAL_AUTH_CONFIG, SHOAL_SEEDS: '192.0.2.2:7946' }],
  [/SHOAL_PEER_SECRET is not/, { SHOAL_AUTH_CONFIG, SHOAL_SEEDS: 'localhost:7947' }],
  [/SHOAL_OIDC_ISSUER is set/, { ...THREE, SHOAL_OIDC_ISSUER: 'https://issuer.invalid', SHOAL_OIDC_AUDIENCE: 'a' }],
  [/at 127.0.0.1:7946; set SHOAL_AUTH_TOKEN or SHOAL_DIST_ADDR/, { SHOAL_SEEDS: THREE.SHOAL_SEEDS }],
  [/at 127.0.0.1:1; change SHOAL_DIST_ADDR/, { SHOAL_SEEDS: '192.0.2.2:1', SHOAL_DIST_ADDR: '127.0.0.1:1' }],
  [/at localhost:7946; change SHOAL_ADVERTISE_ADDR/, { ...THREE, ...TOKEN, SHOAL_ADVERTISE_ADDR: 'localhost' }],
  [/at 127.0.0.1:7946; set SHOAL_AUTH_TOKEN or SHOAL_DIST_ADDR/, THREE],
  [/SHOAL_PEER_TLS_CERT.*lacks clientAuth/, { ...THREE, ...(await peerTls(['serverAuth'])) }],
])('it is an error that the cluster can never form: %s', async (cause, env) => {
  const { valid, errors, warnings } = await checkConfiguration({}, env);
  expect({ valid, errors, warnings }).toEqual({ valid: false, errors: [expect.stringMatching(cause)], warnings: [] });
  expect(errors[0]).toMatch(/^the cluster can never form: /);
});

test.each([
  [/^unless cache:7946 is this node alone, the cluster can never form/, { SHOAL_SEEDS: 'cache:7946' }],
  [/^unless cache:7946 .*SHOAL_PEER_SECRET is not/, { ...THREE, SHOAL_SEEDS: 'cache:7946', SHOAL_AUTH_CONFIG }],
  [/a:8080 has the port of the client listener.*7946/, { ...THREE, ...TOKEN, SHOAL_SEEDS: 'a:8080,b:8080' }],
  [/^unless all seeds are on this machine/, { SHOAL_SEEDS: THREE.SHOAL_SEEDS, SHOAL_DIST_ADDR: '127.0.0.2:7946' }],
  [/^unless all seeds are on this machine/, { SHOAL_SEEDS: 'a.localhost:7946,b.localhost:7947,c.localhost:7948' }],
  [/^unless the seeds on this machine are enough/, { SHOAL_SEEDS: '127.0.0.1:7946,127.0.0.1:7947,192.0.2.2:7946' }],
  [/takes no peers$/, { SHOAL_AUTH_CONFIG }],
])('what depends on names or on other nodes is a warning: %s', async (cause, env) => {
  expect(await checkConfiguration({}, env)).toMatchObject({ valid: true, warnings: [expect.stringMatching(cause)] });
});

test.each([
  ['a peer secret', { ...THREE, SHOAL_AUTH_CONFIG, SHOAL_PEER_SECRET: 'secret' }],
  ['a token in its place', { ...THREE, ...TOKEN, SHOAL_AUTH_CONFIG }],
  ['itself as the only seed', { ...THREE, SHOAL_AUTH_CONFIG, SHOAL_SEEDS: '192.0.2.1:7946' }],
  ['seeds on this machine', { SHOAL_SEEDS: 'localhost:7947,127.0.0.1:7948' }],
  ['a proxy before its peer listener', { ...THREE, ...TOKEN, SHOAL_DIST_ADDR: '127.0.0.1:7946' }],
  ['a certificate for both uses', { ...THREE, ...(await peerTls(['serverAuth', 'clientAuth'])) }],
])('a node with %s passes', async (_, env) => {
  expect(await checkConfiguration({}, env)).toMatchObject({ valid: true, errors: [], warnings: [] });
});
