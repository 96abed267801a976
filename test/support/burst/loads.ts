// The bursts. Each stays inside the documented limits of a node of 256 MiB, and what it stores fits in such a node.
import { type Call, type Calls, valueOfKey } from './calls.js';
import type { Client } from './drive.js';

export const KB = 1000;
export const MB = 1000 * KB;
/** Twenty times the least that a reader must take while others wait for memory. */
export const SLOW_BYTES_PER_SECOND = 500 * KB;

/** A kind of client. */
export interface Load {
  label: string;
  connections: number;
  /** It needs TLS. */
  http2?: boolean;
  /** The writes that must come first, and the clients, for this many connections. */
  plan(calls: Calls, connections: number): { before?: Call[]; clients: Client[] };
}

export const times = <T>(count: number, make: (index: number) => T): T[] =>
  Array.from({ length: count }, (_, index) => make(index));

export const keysOf = (prefix: string, count: number): string[] => times(count, (index) => `${prefix}-${index}`);

/** `count` of the list from `first` on, going round at its end. */
export const around = <T>(list: readonly T[], first: number, count: number): T[] =>
  times(count, (index) => list[(first + index) % list.length]);

/** Writes of `count` values, and the reads that expect them. */
function stored(calls: Calls, prefix: string, count: number, bytes: number): { before: Call[]; reads: Call[] } {
  const keys = keysOf(prefix, count);
  return {
    before: keys.map((key) => calls.put(key, bytes)),
    reads: keys.map((key) => calls.get(key, valueOfKey(key, bytes))),
  };
}

function slowReads(bytes: number, keyCount: number, depth: number): Load['plan'] {
  return (calls, connections) => {
    const { before, reads } = stored(calls, `slow-${bytes}`, keyCount, bytes);
    const client = (at: number): Client => ({ calls: around(reads, at, depth), bytesPerSecond: SLOW_BYTES_PER_SECOND });
    return { before, clients: times(connections, client) };
  };
}

export const LOADS = {
  'batch-put': {
    label: 'one batch put of 500 keys of 50 bytes',
    connections: 1000,
    plan: (calls, connections) => ({
      clients: times(connections, (at) => ({ calls: [calls.batchPut(keysOf(`batch-${at}`, 500), 50)] })),
    }),
  },
  put: {
    label: 'one PUT of 60 KB',
    connections: 2000,
    plan: (calls, connections) => ({
      clients: times(connections, (at) => ({ calls: [calls.put(`put-${at}`, 60 * KB)] })),
    }),
  },
  'batch-get': {
    label: 'one batch read of 50 values of 60 KB',
    connections: 500,
    plan(calls, connections) {
      const keys = keysOf('large', 200);
      return {
        before: keys.map((key) => calls.put(key, 60 * KB)),
        clients: times(connections, (at) => ({ calls: [calls.batchGet(around(keys, at, 50), 60 * KB)] })),
      };
    },
  },
  // Each connection asks for more than the kernel's buffers hold, so that unsent replies pile up in the node.
  'slow-60kb': {
    label: '120 pipelined reads of 60 KB, read slowly',
    connections: 400,
    plan: slowReads(60 * KB, 100, 120),
  },
  'slow-1mb': { label: '10 pipelined reads of 1 MB, read slowly', connections: 200, plan: slowReads(MB, 10, 10) },
  pipeline: {
    label: '500 pipelined PUTs of 100 bytes',
    connections: 500,
    plan: (calls, connections) => ({
      clients: times(connections, (at) => ({ calls: keysOf(`piped-${at}`, 500).map((key) => calls.put(key, 100)) })),
    }),
  },
  delete: {
    label: 'one batch delete of 500 keys',
    connections: 1000,
    plan(calls, connections) {
      const batches = times(connections, (at) => keysOf(`doomed-${at}`, 500));
      return {
        before: batches.map((keys) => calls.batchPut(keys, 10)),
        clients: batches.map((keys) => ({ calls: [calls.batchDelete(keys)] })),
      };
    },
  },
  incr: {
    label: '40 pipelined increments, among 5,000 counters',
    connections: 1000,
    plan(calls, connections) {
      const increments = keysOf('counter', 5000).map((key) => calls.increment(key));
      return { clients: times(connections, (at) => ({ calls: around(increments, at * 40, 40) })) };
    },
  },
  msgpack: {
    label: 'a MessagePack batch put and a batch read, of 500 keys each',
    connections: 1000,
    plan(calls, connections) {
      const keys = keysOf('packed', 5000);
      const client = (at: number): Client => ({
        calls: [
          calls.batchPut(keysOf(`packed-${at}`, 500), 50, 'msgpack'),
          calls.batchGet(around(keys, at * 500, 500), 50, 'msgpack'),
        ],
      });
      return { before: [calls.batchPut(keys, 50)], clients: times(connections, client) };
    },
  },
  http2: {
    label: '100 HTTP/2 streams: 10 batch puts, 10 PUTs and 80 reads of 60 KB',
    connections: 50,
    http2: true,
    plan(calls, connections) {
      const { before, reads } = stored(calls, 'streamed', 100, 60 * KB);
      const client = (at: number): Client => ({
        http2: true,
        calls: [
          ...keysOf(`stream-batch-${at}`, 10).map((prefix) => calls.batchPut(keysOf(prefix, 500), 50)),
          ...keysOf(`stream-put-${at}`, 10).map((key) => calls.put(key, 60 * KB)),
          ...around(reads, at, 80),
        ],
      });
      return { before, clients: times(connections, client) };
    },
  },
} satisfies Record<string, Load>;

/** The same load over a share of its connections. */
export const scaled = (load: Load, share: number): Load => ({
  ...load,
  connections: Math.ceil(load.connections * share),
});
