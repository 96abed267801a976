import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { endWithUs, scratchFolder } from './system.js';

export const CONNECTIONS = 64;
export const TOKEN = 'benchmark-token-for-loopback-only';
/** In a request, stands for a key that is drawn afresh each time. */
export const ANY_KEY = 'key-@';
const DIGITS = 16;
const EVENT_SECONDS_MAX = 600;

/** Whole HTTP requests, sent at random to ports on loopback, which share the connections evenly. */
export interface Load {
  ports: readonly number[];
  requests: readonly string[];
  /** How many keys `ANY_KEY` is drawn from. */
  keyCount: number;
  /** Below 1. With it, wrk draws the keys by Zipf's law, and not evenly. */
  zipfExponent?: number;
  /** A reply whose body holds this text is an error, whatever its status. */
  failureMark?: string;
}

export interface LoadResult {
  requests: number;
  bytes: number;
  seconds: number;
  p50Ms: number;
  p99Ms: number;
  /** Broken connections, time-outs, statuses from 400 up, and bodies with the failure mark. */
  errors: number;
}

const withKey = (text: string, index: number): string => text.replaceAll('@', String(index).padStart(DIGITS, '0'));

export function rawRequest(method: string, path: string, body?: string, authorization = `Bearer ${TOKEN}`): string {
  const length = body === undefined ? '' : `Content-Length: ${Buffer.byteLength(withKey(body, 0))}\r\n`;
  return `${method} ${path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: ${authorization}\r\n${length}\r\n${body ?? ''}`;
}

export function runLoad(load: Load, seconds: number): Promise<LoadResult> {
  return load.requests[0].startsWith('HEAD') ? runHeads(load, seconds) : startWrk(load, seconds).result;
}

/** Keeps up the load for as long as `event` takes. */
export async function runLoadDuring(load: Load, event: () => Promise<unknown>): Promise<LoadResult> {
  const { result, stop } = startWrk(load, EVENT_SECONDS_MAX);
  // wrk reports on SIGINT only once it has set itself up.
  await Promise.race([result, sleep(100).then(event)]).finally(stop);
  return result;
}

function startWrk(load: Load, seconds: number): { result: Promise<LoadResult>; stop(): void } {
  const { ports, requests, keyCount, zipfExponent = 0, failureMark } = load;
  const file = join(scratchFolder(), 'requests');
  writeFileSync(file, requests.join('\0'));
  const options = [`-t${ports.length}`, `-c${CONNECTIONS}`, `-d${seconds}s`, '--timeout=30s', '-sbench/requests.lua'];
  const script = [file, String(keyCount), String(zipfExponent)];
  const run = promisify(execFile)('wrk', [...options, `http://127.0.0.1:${ports[0]}`, '--', ...script], {
    env: { ...process.env, BENCH_PORTS: ports.join(), BENCH_FAILURE_MARK: failureMark },
  });
  endWithUs(run.child);
  return {
    result: run.then(({ stdout }) => JSON.parse(stdout.slice(stdout.lastIndexOf('{')))),
    stop: () => void run.child.kill('SIGINT'),
  };
}

/** wrk cannot send HEAD: it waits for the body that Content-Length announces. */
async function runHeads({ ports, requests, keyCount }: Load, seconds: number): Promise<LoadResult> {
  const startMs = performance.now();
  const timesMs: number[] = [];
  const anyBelow = (count: number): number => Math.floor(Math.random() * count);
  let [bytes, errors] = [0, 0];

  const sockets = Array.from({ length: CONNECTIONS }, (_, index) => {
    const socket = connect({ host: '127.0.0.1', port: ports[index % ports.length], noDelay: true });
    let received = '';
    let sentAtMs = 0;
    const send = (): void => {
      received = '';
      sentAtMs = performance.now();
      socket.write(withKey(requests[anyBelow(requests.length)], anyBelow(keyCount)));
    };
    socket.setEncoding('latin1').on('connect', send);
    socket.on('error', () => errors++).on('end', () => errors++);
    return socket.on('data', (text) => {
      received += text;
      if (!received.includes('\r\n\r\n')) return;
      if (!received.startsWith('HTTP/1.1 200') || !received.endsWith('\r\n\r\n')) errors++;
      bytes += received.length;
      timesMs.push(performance.now() - sentAtMs);
      send();
    });
  });
  await sleep(seconds * 1000);
  for (const socket of sockets) socket.destroy();

  const elapsedSeconds = (performance.now() - startMs) / 1000;
  const sortedMs = Float64Array.from(timesMs).sort();
  const [p50Ms, p99Ms] = [0.5, 0.99].map((share) => sortedMs[Math.floor(sortedMs.length * share)]);
  return { requests: sortedMs.length, bytes, seconds: elapsedSeconds, p50Ms, p99Ms, errors };
}
