// What a node's process uses, from /proc. Each figure is 0 for a process that has just ended.
import { readdirSync, readFileSync } from 'node:fs';
import type { TestNode } from '../support/cluster.js';
import type { Minute } from './levels.js';

const TICKS_PER_SECOND = 100;

export type Usage = Pick<Minute, 'residentMiB' | 'descriptors'>;

function read({ pid }: TestNode, file: string): string {
  try {
    return readFileSync(`/proc/${pid}/${file}`, 'utf8');
  } catch {
    return '';
  }
}

export function memoryMiBOf(node: TestNode, field: 'VmRSS' | 'VmHWM'): number {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(read(node, 'status'))?.[1] ?? 0) / 1024;
}

export function cpuSecondsOf(node: TestNode): number {
  const [user = 0, system = 0] = read(node, 'stat').split(') ').at(-1)?.split(' ').slice(11, 13).map(Number) ?? [];
  return (user + system) / TICKS_PER_SECOND;
}

export const isStopped = (node: TestNode): boolean => /^State:\s*T/m.test(read(node, 'status'));

export function usageOf(node: TestNode): Usage {
  return { residentMiB: memoryMiBOf(node, 'VmRSS'), descriptors: readdirSync(`/proc/${node.pid}/fd`).length };
}
