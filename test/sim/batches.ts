// What a message carries, for schedules that treat rounds and plain requests differently.

import type { Motion } from '../../src/kv/atomic/messages.js';
import type { Batch } from '../../src/kv/quorum/messages.js';
import { type PackedBatch, unpackBatch } from '../../src/kv/quorum/packing.js';
import type { Message } from './wires.js';

function motionKindsIn({ method, request }: Message): string[] {
  if (method.startsWith('round.')) return [method.slice('round.'.length)];
  if (method !== 'values') return [];
  const { motions = [] } = Array.isArray(request) ? unpackBatch(request as PackedBatch) : (request as Batch);
  return motions.map(({ kind }) => kind);
}

export const isRound = (message: Message): boolean => motionKindsIn(message).length > 0;
export const hasMotion = (message: Message, kind: Motion['kind']): boolean => motionKindsIn(message).includes(kind);
/** Reads and writes, with no part of a round among them. */
export const isPlain = (message: Message): boolean => message.method === 'values' && !isRound(message);
