// The same random commands go to three nodes and to a real Redis, and must get the same replies.
// For more of them: SEEDS=100-400 npm run test:external -- resp-differential
import { afterAll, beforeAll, expect, test } from 'vitest';
import { COMMANDS } from '../../src/protocols/resp/commands/table.js';
import type { Cluster } from '../support/cluster.js';
import { PASSWORD } from '../support/differential/commands.js';
import { isAlike, nameOf, type Tree, treeOf } from '../support/differential/likeness.js';
import { type Step, stepsOf } from '../support/differential/steps.js';
import { type Command, Words } from '../support/differential/words.js';
import { startEmbedded } from '../support/embedded.js';
import { type RedisServer, startRedis } from '../support/redis-server.js';
import { connect, encode, type RespClient } from '../support/resp.js';

const [FIRST, LAST = FIRST] = (process.env.SEEDS ?? '1-10').split('-').map(Number);
const SEEDS = Array.from({ length: LAST - FIRST + 1 }, (_, index) => FIRST + index);
/** Redis 7.0 lacks these. */
const OURS_ALONE = ['client|setinfo', 'shoal.lease', 'shoal.purge', 'shoal.tag'];
const INLINE_BYTES_MAX = 16_000;

let cluster: Cluster;
let redis: RedisServer;
/** The commands that have had a reply other than an error. */
const succeeded = new Set<string>();

beforeAll(async () => {
  // Like shoal, Redis keeps the fields of a hash in order while it counts the hash as small.
  const inOrder = ['--hash-max-listpack-value', '100000000', '--hash-max-listpack-entries', '100000'];
  redis = await startRedis(['--requirepass', PASSWORD, ...inOrder]);
  cluster = await startEmbedded({ resp: true, env: { SHOAL_AUTH_TOKEN: PASSWORD } });
});
afterAll(() => Promise.all([cluster?.stop(), redis?.stop()]));

const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');
const brief = (value: unknown): string =>
  JSON.stringify(value, (_, part) => (part?.length > 300 ? [part.slice(0, 100), `${part.length} in all`] : part));

function quoted(word: string): string {
  if (/^[!#-&(-)+-~]+$/.test(word)) return word;
  if (/^[ -[\]-~]*$/.test(word)) return `'${word.replaceAll("'", "\\'")}'`;
  return `"${word.replace(/[^ !#-[\]-~]/g, (byte) => `\\x${byte.charCodeAt(0).toString(16).padStart(2, '0')}`)}"`;
}

function wireOf(command: Command, isInline: boolean): Buffer {
  const fits = isInline && command.join(' ').length < INLINE_BYTES_MAX;
  return fits ? bytesOf(`${command.map(quoted).join(' ')}\r\n`) : encode(command.map(bytesOf));
}

async function exchange(client: RespClient, commands: Command[], isInline = false): Promise<Tree[]> {
  client.socket.write(Buffer.concat(commands.map((command) => wireOf(command, isInline))));
  return (await client.readWithBytes(commands.length)).map(({ bytes }) => treeOf(bytes));
}

async function take(client: RespClient, step: Step): Promise<Tree[]> {
  if (step.kind === 'walk') {
    const keys = new Map<unknown, Tree>();
    let cursor = '0';
    do {
      const [{ items }] = await exchange(client, [['scan', cursor, ...step.options]]);
      for (const key of items[1].items) keys.set(key.text, key);
      cursor = items[0].text;
    } while (cursor !== '0');
    return [{ line: `*${keys.size}`, items: [...keys.values()] }];
  }
  if (step.kind !== 'one by one') return exchange(client, step.commands, step.kind === 'inline');
  const replies: Tree[] = [];
  for (const command of step.commands) replies.push(...(await exchange(client, [command])));
  return replies;
}

/** `queued` is what the reply of an EXEC answers. */
function differenceIn(ours: Tree, theirs: Tree, command: Command, queued: Command[]): string | undefined {
  const name = nameOf(command);
  if (!/^(-|\+QUEUED)/.test(ours.line)) succeeded.add(name);
  if (name === 'exec' && ours.items && ours.line === theirs.line) {
    return queued.map((each, at) => differenceIn(ours.items[at], theirs.items[at], each, [])).find(Boolean);
  }
  if (isAlike(ours, theirs, command)) return undefined;
  return `${brief(command)}\n  shoal: ${brief(ours)}\n  Redis: ${brief(theirs)}`;
}

test.each(SEEDS)('seed %i gets the replies that Redis gives', async (seed) => {
  const pairs = await Promise.all(
    cluster.nodes.map(({ ports }) => Promise.all([connect(ports.resp), connect(redis.port)])),
  );
  const history: string[] = [];
  try {
    for (const step of stepsOf(seed)) {
      const [ours, theirs] = await Promise.all(pairs[step.connection].map((client) => take(client, step)));
      let queued: Command[] = [];
      for (const [at, command] of (step.kind === 'walk' ? [['keys', ...step.options]] : step.commands).entries()) {
        history.push(`${step.connection} ${step.kind}: ${brief(command)} ${brief(theirs[at].text ?? theirs[at].line)}`);
        const difference = differenceIn(ours[at], theirs[at], command, queued);
        if (difference) expect.fail(`${difference}\nafter\n${history.slice(-15).join('\n')}`);
        if (theirs[at].line === '+QUEUED') queued.push(command);
        else if (nameOf(command) === 'multi' && theirs[at].line === '+OK') queued = [];
      }
    }
    // Each has sent QUIT.
    await Promise.all(pairs.flat().map(({ closed }) => closed));
    expect(pairs.map(([ours]) => ours.unread)).toEqual(['', '', '']);
  } finally {
    for (const client of pairs.flat()) client.close();
  }
});

test('the seeds have run every command that Redis has too', async () => {
  expect([...COMMANDS.keys()].filter((name) => !succeeded.has(name)).sort()).toEqual(OURS_ALONE);
  const client = await connect(redis.port, { password: PASSWORD });
  expect(await client.send('COMMAND', 'INFO', ...OURS_ALONE)).toEqual(OURS_ALONE.map(() => null));
  client.close();
});

/** All that each server sends for these bytes, until it closes the connection. */
function answersTo(input: string): Promise<string[]> {
  return Promise.all(
    [cluster.nodes[0].ports.resp, redis.port].map(async (port) => {
      const client = await connect(port, { password: PASSWORD });
      client.socket.write(bytesOf(input));
      await client.closed;
      return client.unread;
    }),
  );
}

test('a typed line is split into the same words, or refused in the same way', async () => {
  const w = new Words(FIRST);
  const parts = [...'ab  ""\'\'\\\\\t\r\v\f\xa0\x85\xff', '\\x41', '\\x4', '\\n', '\\"', "\\'", '" ', "' "];
  for (let count = 0; count < 30 * SEEDS.length; count++) {
    const line = `${w.pick(['', ' ', '\t', '\r\n', '\n'])}x ${w.times(0, 8, () => w.pick(parts)).join('')}`;
    const [ours, theirs] = await answersTo(`${line}${w.pick(['\n', '\r\n'])}QUIT\r\n`);
    expect(ours, JSON.stringify(line)).toBe(theirs);
  }
});

test.each([
  ...['x', '', '+1', '01', '-0', '1 ', '1.0', '2147483648', '99999999999999999999'].map((count) => `*${count}\r\n`),
  ...['x', '', '-1', '+4', '04', '536870913', '99999999999999999999'].map((size) => `*1\r\n$${size}\r\n`),
  ...['0', '-1', '-7'].map((count) => `*${count}\r\n`),
  ...['+PING', ':1', '*1', 'PING', '\xff', ''].map((line) => `*1\r\n${line}\r\n`),
  '*1\r\n$0\r\n\r\n',
  'SET a "b\r\n',
])('%j is answered as Redis answers it, after what came before', async (input) => {
  const [ours, theirs] = await answersTo(`PING\r\n${input}QUIT\r\n`);
  expect(ours).toBe(theirs);
});

test('so is a line that never ends', async () => {
  expect(await answersTo('a'.repeat(65_537))).toEqual(Array(2).fill('-ERR Protocol error: too big inline request\r\n'));
});
