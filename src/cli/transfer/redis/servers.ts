// Finds out which servers and databases hold the keys.

import { DATABASE_COUNT } from '../../../base/ids.js';
import { Failure } from '../../failure.js';
import { type RedisConnection, type RedisTarget, Refusal } from './connection.js';

export interface Database {
  number: number;
  /** Some of its hashes have fields that expire by themselves, as from Redis 7.4 on. */
  hasFieldTtls: boolean;
}

/** A server's own address, or in a Redis Cluster those of all masters that have slots. */
export async function mastersOf(connection: RedisConnection, target: RedisTarget): Promise<RedisTarget[]> {
  const mode = await modeOf(connection);
  if (mode === 'sentinel') {
    throw new Failure(`${connection.name} is a Sentinel; give the master, which SENTINEL MASTERS names`);
  }
  if (mode !== 'cluster') return [target];
  const masters = new Map<string, RedisTarget>();
  const ranges = await connection.call<[number, number, [Buffer | null, number]][]>('CLUSTER', 'SLOTS');
  for (const [, , [announced, port]] of ranges) {
    // A node that does not know its own address leaves it empty.
    const host = announced?.toString() || target.host;
    masters.set(`${host} ${port}`, { ...target, host, port });
  }
  if (masters.size === 0) throw new Failure(`${connection.name} is in a cluster that has no slots assigned`);
  return [...masters.values()];
}

/** A user with few rights may be refused INFO, but never HELLO, which every Redis with users has. */
async function modeOf(connection: RedisConnection): Promise<string | undefined> {
  const [info] = await connection.pipeline([['INFO', 'server']]);
  if (!(info instanceof Refusal)) return /^(?:redis|server)_mode:(\w+)/m.exec(String(info))?.[1];
  if (info.code === 'DENIED') throw info;
  const [hello] = await connection.pipeline([['HELLO', 2]]);
  const words = Array.isArray(hello) ? hello.map(String) : [];
  return words[words.indexOf('mode') + 1];
}

/** Those that hold keys. Undefined if the server does not say. */
export async function databasesOf(connection: RedisConnection): Promise<Database[] | undefined> {
  const [info] = await connection.pipeline([['INFO', 'keyspace']]);
  if (info instanceof Refusal) return undefined;
  return [...String(info).matchAll(/^db(\d+):(.*)/gm)].map(([, number, rest]) => ({
    number: Number(number),
    hasFieldTtls: /\bsubexpiry=[1-9]/.test(rest),
  }));
}

/** Those of the first 16 that the server has. */
export async function selectableIn(connection: RedisConnection): Promise<number[]> {
  const numbers = [0];
  for (let number = 1; number < DATABASE_COUNT; number++) {
    const [reply] = await connection.pipeline([['SELECT', number]]);
    if (reply instanceof Refusal && reply.code === 'NOPERM') {
      throw new Failure(`${connection.name} allows neither INFO nor SELECT; end the URL with /0 to copy that database`);
    }
    if (reply instanceof Refusal) break;
    numbers.push(number);
  }
  if (numbers.length > 1) await connection.call('SELECT', 0);
  return numbers;
}
