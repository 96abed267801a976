// The commands for a whole database.

import { ByteWriter } from '../../../base/bytes.js';
import { Pacer } from '../../../base/pacer.js';
import { systemRuntime } from '../../../base/runtime.js';
import { bytesOfKey } from '../../../kv/key-bytes.js';
import type { Keyspace } from '../../../kv/rules.js';
import type { Values } from '../../../kv/service.js';
import { SMALL_BYTES_MAX } from '../../../net/admission.js';
import { CommandError, SYNTAX } from '../failures.js';
import { compileGlob, prefixOfGlob } from '../glob.js';
import { type Operation, type Plan, Task, type TaskContext, Work } from '../plan.js';
import { Encoded, Failure, type Reply } from '../reply.js';
import type { Session } from '../session.js';
import type { Words } from '../wire/reader.js';
import { integerOf, lower } from './arguments.js';
import { READ, type Specs } from './command.js';
import { typeOf } from './entries.js';

/** Each page asks every node, so a client's usual 10 would waste most of the trip. */
const PAGE_KEYS = { min: 100, max: 5000 };
const PATTERN_BYTES_MAX = 4096;
const INVALID_CURSOR = new CommandError('ERR invalid cursor');

interface ScanOptions {
  prefix: string;
  count: number;
  matches?: (text: Uint8Array) => boolean;
  type?: string;
  omitsValues?: boolean;
}

interface Page {
  keys: string[];
  cursor: number;
}

export function cursorOf(word: Buffer): number {
  const text = word.toString('latin1', 0, 22);
  if (!/^([+-]?\d{1,20})?$/.test(text) || BigInt(text.replace('-', '')) >= 2n ** 64n) throw INVALID_CURSOR;
  return Number(BigInt.asUintN(64, BigInt(text)));
}

function patternOf(pattern: Buffer): Pick<ScanOptions, 'prefix' | 'matches'> {
  if (pattern.length > PATTERN_BYTES_MAX)
    throw new CommandError(`ERR a pattern may have at most ${PATTERN_BYTES_MAX} bytes`);
  return { prefix: prefixOfGlob(pattern), matches: compileGlob(pattern) };
}

export function scanOptionsOf(words: Words, of: 'keys' | 'hash'): ScanOptions {
  const options: ScanOptions = { prefix: '', count: 1 };
  for (let at = 0; at < words.length; at++) {
    const option = lower(words[at]);
    if (option === 'novalues' && of === 'hash') options.omitsValues = true;
    else if (++at === words.length) throw SYNTAX;
    else if (option === 'match') Object.assign(options, patternOf(words[at]));
    else if (option === 'count') options.count = Number(integerOf(words[at]));
    else if (option === 'type' && of === 'keys') options.type = lower(words[at]);
    else throw SYNTAX;
    if (options.count < 1) throw SYNTAX;
  }
  return options;
}

async function pageOf(values: Values, keyspace: Keyspace, from: number, options: ScanOptions): Promise<Page> {
  const { prefix, matches } = options;
  const count = Math.min(Math.max(options.count, PAGE_KEYS.min), PAGE_KEYS.max);
  const { entries, cursor } = await values.scan(keyspace, {
    prefix,
    cursor: from,
    count,
    consistency: 'quorum',
  });
  const pacer = new Pacer(systemRuntime);
  const keys: string[] = [];
  for (const { key } of entries) {
    if (!matches || matches(bytesOfKey(key))) keys.push(key);
    if (matches && pacer.isSliceOver()) await pacer.pause();
  }
  return { keys, cursor };
}

async function* pagesOf(
  values: Values,
  keyspace: Keyspace,
  options: ScanOptions,
  context: TaskContext,
  from = 0,
): AsyncGenerator<string[]> {
  let page: Page = { keys: [], cursor: from };
  do {
    page = await pageOf(values, keyspace, page.cursor, options);
    yield page.keys;
  } while (page.cursor !== 0 && !context.isClosed());
}

function planScan(words: Words, { keyspace, services }: Session): Plan {
  const from = cursorOf(words[1]);
  const options = scanOptionsOf(words.slice(2), 'keys');
  return new Task(async ({ run }) => {
    const { keys, cursor } = await pageOf(services.values, keyspace, from, options);
    const pageWith = (kept: string[]): Reply => [String(cursor), kept.map(bytesOfKey)];
    if (options.type === undefined || keys.length === 0) return pageWith(keys);
    const heads = keys.map((key): Operation => ({ keyspace, key, access: 'head', run: typeOf }));
    const combine = (types: Reply[]): Reply =>
      types.find((type) => type instanceof Failure) ?? pageWith(keys.filter((_, at) => types[at] === options.type));
    return run(new Work(heads, combine));
  });
}

/** The keys are kept as they will be sent, which takes a fraction of the memory. */
function planKeys([, pattern]: Words, { keyspace, services }: Session): Plan {
  const options = { ...patternOf(pattern), count: PAGE_KEYS.max };
  const { values, replyBytesMax } = services;
  return new Task(async (context) => {
    const out = new ByteWriter(0);
    const parts: Uint8Array[] = [];
    let [count, bytes] = [0, 0];
    for await (const keys of pagesOf(values, keyspace, options, context)) {
      for (const key of keys.map(bytesOfKey)) {
        out.text(`$${key.length}\r\n`);
        out.bytes(key);
        out.text('\r\n', 2);
      }
      [count, bytes] = [count + keys.length, bytes + out.length];
      if (bytes > replyBytesMax)
        return new Failure(`ERR the keys are more than the limit of ${replyBytesMax} bytes; use SCAN`);
      if (bytes > SMALL_BYTES_MAX) await context.reserve(replyBytesMax / 4);
      parts.push(Buffer.from(out.take()));
    }
    return new Encoded([Buffer.from(`*${count}\r\n`), ...parts]);
  });
}

function planSize(_words: Words, { keyspace, services }: Session): Plan {
  return new Task(async (context) => {
    let count = 0;
    for await (const keys of pagesOf(services.values, keyspace, { prefix: '', count: PAGE_KEYS.max }, context)) {
      count += keys.length;
    }
    return count;
  });
}

/** The first keys from a random place on, or else from the start. */
function planRandomKey(_words: Words, { keyspace, services: { values } }: Session): Plan {
  return new Task(async (context) => {
    for (const from of [Math.floor(Math.random() * values.cursorCount), 0]) {
      for await (const keys of pagesOf(values, keyspace, { prefix: '', count: 1 }, context, from)) {
        if (keys.length > 0) return bytesOfKey(keys[Math.floor(Math.random() * keys.length)]);
      }
    }
    return null;
  });
}

export const databaseCommands: Specs = {
  scan: { arity: -2, scopes: READ, metric: 'keys', plan: planScan },
  keys: { arity: 2, scopes: READ, metric: 'keys', plan: planKeys },
  dbsize: { arity: 1, scopes: READ, metric: 'keys', plan: planSize },
  randomkey: { arity: 1, scopes: READ, metric: 'keys', plan: planRandomKey },
};
