import { readFile } from 'node:fs/promises';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { TurboWorkspace } from '../support/turbo.js';

const token = 'turbo-test-token';
const MAJORS = [2, 1] as const;
let cluster: Cluster;
const workspaces: Record<number, TurboWorkspace> = {};
const built: Record<number, Record<string, string>> = {};

beforeAll(async () => {
  cluster = await startCluster({ env: { SHOAL_AUTH_TOKEN: token } });
  for (const major of MAJORS) workspaces[major] = await TurboWorkspace.create({ major, token, bytes: 30_000_000 });
});
afterAll(() => Promise.all([cluster?.stop(), ...Object.values(workspaces).map((workspace) => workspace.remove())]));

test.each(MAJORS)('turbo %i builds a signed 30 MB output through node 1', async (major) => {
  expect(await workspaces[major].build(cluster.nodes[0].apiUrl)).toEqual(['a', 'b', 'c']);
  built[major] = await workspaces[major].outputs();
  expect(Object.keys(built[major])).toEqual(['a/blob.bin', 'a/out.txt', 'b/out.txt', 'c/out.txt']);
});

describe('once node 1 is killed', () => {
  beforeAll(() => cluster.nodes[0].kill().then(() => {}));

  test.each(MAJORS)('turbo %i runs no task through node 2 and restores identical files', async (major) => {
    await workspaces[major].forgetLocalState();
    expect(await workspaces[major].build(cluster.nodes[1].apiUrl)).toEqual([]);
    expect(await workspaces[major].outputs()).toEqual(built[major]);
  });

  test.each(MAJORS)('turbo %i also hits with --preflight and a slash after the address', async (major) => {
    await workspaces[major].forgetLocalState();
    expect(await workspaces[major].build(`${cluster.nodes[2].apiUrl}/`, ['--preflight'])).toEqual([]);
  });

  test.each(MAJORS)("a dry run of turbo %i sees remote hits by the team's id", async (major) => {
    await workspaces[major].forgetLocalState();
    const args = ['run', 'build', '--no-daemon', '--cache-dir=.cache', '--dry=json'];
    const env = { TURBO_TEAM: undefined, TURBO_TEAMID: 'team_fixture' };
    const { tasks } = JSON.parse(await workspaces[major].turbo(cluster.nodes[1].apiUrl, args, env));
    expect(tasks).toMatchObject(Array(3).fill({ cache: { remote: true, status: 'HIT' } }));
  });

  test.each(['default', 'fixture'])('turbo 2 links to the team %s', async (team) => {
    await workspaces[2].turbo(cluster.nodes[1].apiUrl, ['link', '--yes', `--scope=${team}`], { TURBO_TEAM: undefined });
    const config = JSON.parse(await readFile(workspaces[2].path('.turbo', 'config.json'), 'utf8'));
    expect(config.teamId).toBe(`team_${team}`);
  });
});

test('a restarted node fetches the artifacts, and serves them as the last one alive', async () => {
  const [first, ...others] = cluster.nodes;
  await first.restart();
  await cluster.waitReady();
  await Promise.all(others.map((node) => node.kill()));
  await workspaces[2].forgetLocalState();
  expect(await workspaces[2].build(first.apiUrl)).toEqual([]);
  expect(await workspaces[2].outputs()).toEqual(built[2]);
});
