// Redis's own tools and the Python clients, through each of three real nodes.
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { toolPath } from '../support/tools.js';

const PASSWORD = 'secret';
/** The one that sees Debian's packages. */
const PYTHON = '/usr/bin/python3';

let cluster: Cluster;

beforeAll(async () => {
  cluster = await startCluster({ resp: true, env: { SHOAL_AUTH_TOKEN: PASSWORD } });
});
afterAll(() => cluster?.stop());

async function run(program: string, args: string[], input = ''): Promise<string> {
  const running = promisify(execFile)(program, args, { env: { REDISCLI_AUTH: PASSWORD }, timeout: 60_000 });
  running.child.stdin?.on('error', () => {}).end(input);
  const { stdout, stderr } = await running;
  expect(stderr).toBe('');
  return stdout.trim();
}

describe.each([0, 1, 2])('through node %i', (index) => {
  const port = (): number => cluster.nodes[index].ports.resp;
  const target = (): string[] => ['-h', '127.0.0.1', '-p', `${port()}`];
  const cli = (line: string, input?: string) => run(toolPath('redis-cli'), [...target(), ...line.split(' ')], input);

  beforeEach(async () => expect(await cli('FLUSHALL')).toBe('OK'));

  test('redis-cli reads, loads, lists and weighs keys', async () => {
    expect([await cli('SET a 1'), await cli('-3 GET a')]).toEqual(['OK', '1']);
    expect(await cli('--pipe', 'SET b 22\r\nHSET h f 1\r\n')).toContain('errors: 0, replies: 2');
    expect((await cli('--scan --pattern [ab]')).split('\n').sort()).toEqual(['a', 'b']);
    expect(await cli('--bigkeys')).toMatch(/Biggest +string found '"b"' has 2 bytes/);
    expect(await cli('--memkeys')).toMatch(/Biggest +hash found '"h"'/);
  });

  test('redis-benchmark runs its tests of strings and hashes', async () => {
    const flags = `-a ${PASSWORD} -n 100 -c 4 -t ping,set,get,incr,hset,mset --csv`.split(' ');
    const rows = await run(toolPath('redis-benchmark'), [...target(), ...flags]);
    expect(rows.match(/(?<=^")[A-Z_]+/gm)).toEqual('PING_INLINE PING_MBULK SET GET INCR HSET MSET'.split(' '));
    expect(await cli('GET counter:__rand_int__')).toBe('100');
  });

  test.each(['redis_py.py', 'django_cache.py'])('%s passes', async (name) => {
    toolPath('django-redis');
    const url = `redis://:${PASSWORD}@127.0.0.1:${port()}/${index}`;
    expect(await run(PYTHON, [`test/fixtures/redis-clients/${name}`, url])).toBe('done');
  });
});
