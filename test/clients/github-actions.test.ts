// The files in deploy/github with real turbo. An issuer and a token service on loopback stand in for GitHub's.
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { parse } from 'yaml';
import { type Cluster, eventually } from '../support/cluster.js';
import { startEmbedded } from '../support/embedded.js';
import { githubClaims } from '../support/github.js';
import { type Issuer, startIssuer } from '../support/issuer.js';
import { TurboWorkspace } from '../support/turbo.js';

const TASK = 'a';
const step = parse(readFileSync('deploy/github/turbo.yml', 'utf8')).jobs.build.steps.at(-1);
let cluster: Cluster;
let issuer: Issuer;
let workspace: TurboWorkspace;

/** A job's credential here is its claims. */
const tokenService = createServer(async ({ url = '', headers }, response) => {
  const claims = JSON.parse(headers.authorization?.slice('Bearer '.length) ?? '');
  const aud = new URLSearchParams(url.split('?')[1]).get('audience') ?? 'https://github.com/acme';
  if (claims === null) response.writeHead(403).end();
  else response.end(JSON.stringify({ value: await issuer.sign({ ...claims, aud }) }));
});

beforeAll(async () => {
  [issuer, workspace] = await Promise.all([startIssuer(), TurboWorkspace.create({ major: 2, token: '', bytes: 100 })]);
  await once(tokenService.listen(0, '127.0.0.1'), 'listening');
  const file = join(workspace.root, 'auth.yaml');
  const shipped = readFileSync('deploy/github/auth.yaml', 'utf8');
  writeFileSync(file, shipped.replace('https://token.actions.githubusercontent.com', issuer.url));
  writeFileSync(join(workspace.root, 'npx'), '#!/bin/sh\necho "$* with [$TURBO_TOKEN]"\n', { mode: 0o755 });
  cluster = await startEmbedded({ size: 1, env: { SHOAL_AUTH_CONFIG: file }, ready: false });
  await cluster.nodes[0].waitReady();
});
afterAll(async () => {
  tokenService.close();
  issuer?.close();
  await Promise.all([cluster?.stop(), workspace?.remove()]);
});

/** What the workflow's step hands to turbo. */
async function tokenOfJob(claims: object | null | undefined): Promise<string> {
  const request = {
    ACTIONS_ID_TOKEN_REQUEST_URL: `http://127.0.0.1:${(tokenService.address() as AddressInfo).port}/?api-version=2.0`,
    ACTIONS_ID_TOKEN_REQUEST_TOKEN: JSON.stringify(claims),
  };
  const env = { PATH: `${workspace.root}:${process.env.PATH}`, ...(claims !== undefined && request) };
  const { stdout } = await promisify(execFile)('bash', ['--norc', '-eo', 'pipefail', '-c', step.run], { env });
  const [, token] = /^turbo run build with \[(.*)\]$/m.exec(stdout) as RegExpExecArray;
  expect(stdout).toContain(token ? `::add-mask::${token}\n` : '::notice::');
  return token;
}

async function build(token: string): Promise<string[]> {
  await workspace.forgetLocalState();
  return workspace.build(cluster.nodes[0].apiUrl, [`--filter=${TASK}`], {
    TURBO_TOKEN: token,
    TURBO_TEAM: step.env.TURBO_TEAM,
  });
}

test('main builds and stores, its pull request hits, and another repository gets nothing', async () => {
  const pullRequest = await tokenOfJob(githubClaims('acme/web', 'pull_request'));
  const stranger = await tokenOfJob(githubClaims('acme/web-lookalike', 'push'));
  // Its build has run for longer than GitHub's tokens last.
  const main = await tokenOfJob({ ...githubClaims('acme/web', 'push'), exp: Math.floor(Date.now() / 1000) - 600 });

  expect(await build(pullRequest)).toEqual([TASK]);
  expect(await build(main)).toEqual([TASK]);
  expect(await build(pullRequest)).toEqual([]);
  expect(await build(stranger)).toEqual([TASK]);

  const [node] = cluster.nodes;
  await eventually(() =>
    expect(node.logs().filter(({ msg }) => msg === 'refused a token')).toMatchObject([
      { cause: 'it matches none of the oidc_rules', token: { repository: 'acme/web-lookalike', event_name: 'push' } },
    ]),
  );
  for (const part of [main, pullRequest, stranger].flatMap((token) => token.split('.'))) {
    expect(node.output).not.toContain(part);
  }
}, 120_000);

test('a fork, or a job whose request for a token fails, still builds', async () => {
  expect([await tokenOfJob(undefined), await tokenOfJob(null)]).toEqual(['', '']);
});
