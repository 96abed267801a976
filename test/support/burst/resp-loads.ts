// The bursts on the Redis listener.
import type { Call } from './calls.js';
import { around, KB, keysOf, type Load, MB, SLOW_BYTES_PER_SECOND, times } from './loads.js';
import { respCalls } from './resp.js';

const LIMITER =
  "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('PEXPIRE', KEYS[1], 600000) end return n";

function each(callsAt: (connection: number) => Call[]): Load['plan'] {
  return (_calls, connections) => ({ clients: times(connections, (at) => ({ resp: true, calls: callsAt(at) })) });
}

function reading(
  keys: string[],
  bytes: number,
  callsAt: (at: number) => Call[],
  bytesPerSecond?: number,
): Load['plan'] {
  return (calls, connections) => ({
    before: keys.map((key) => calls.put(key, bytes)),
    clients: times(connections, (at) => ({ resp: true, calls: callsAt(at), bytesPerSecond })),
  });
}

const pages = keysOf('page', 100);
const files = keysOf('file', 10);
const pageReads = (): Call[] => pages.map((key) => respCalls.get(key, 60 * KB));

export const RESP_LOADS = {
  mset: {
    label: 'one MSET of 500 keys of 50 bytes',
    connections: 1000,
    plan: each((at) => [respCalls.set(keysOf(`mset-${at}`, 500), 50)]),
  },
  set: { label: 'one SET of 60 KB', connections: 2000, plan: each((at) => [respCalls.set([`set-${at}`], 60 * KB)]) },
  pipeline: {
    label: '500 pipelined SETs of 100 bytes',
    connections: 500,
    plan: each((at) => keysOf(`sets-${at}`, 500).map((key) => respCalls.set([key], 100))),
  },
  multi: {
    label: 'a transaction of 500 SETs of 100 bytes',
    connections: 500,
    plan: each((at) => [respCalls.transaction(keysOf(`multi-${at}`, 500), 100)]),
  },
  mget: {
    label: 'one MGET of 50 values of 60 KB',
    connections: 500,
    plan: reading(pages, 60 * KB, (at) => [respCalls.getMany(around(pages, at, 50), 60 * KB)]),
  },
  slow: {
    label: '120 pipelined GETs of 60 KB, read slowly',
    connections: 400,
    plan(calls, connections) {
      const reads = pageReads();
      return reading(pages, 60 * KB, (at) => around(reads, at, 120), SLOW_BYTES_PER_SECOND)(calls, connections);
    },
  },
  append: {
    label: 'one APPEND to a value of 1 MB',
    connections: 500,
    plan: reading(files, MB, (at) => [respCalls.counting('APPEND', files[at % files.length], '.')]),
  },
  script: {
    label: '40 pipelined rate-limit scripts, among 5,000 counters',
    connections: 1000,
    plan: each((at) => times(40, (step) => respCalls.counting('EVAL', LIMITER, 1, `limit-${(40 * at + step) % 5000}`))),
  },
} satisfies Record<string, Load>;
