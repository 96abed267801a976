// What a message carries, for schedules that treat rounds and plain requests differently.

import type { Batch } from '../../src/kv/quorum/messages.js';
import { unpackBatch } from '../../src/kv/quorum/packing.js';
import type { Message } from './wires.js';

function motionKindsIn({ method, request }: Message): string[] {
  if (method.startsWith('round.')) return [method.slice('round.'.length)];
  if (method !== 'values') return [];
  const { motions = [] } = request instanceof Uint8Array ? unpackBatch(request) : (request as Batch);
  return motions.map(({ kind }) => kind);
}

export const isRound = (message: Message): boolean => motionKindsIn(message).length > 0;
/** It asks an owner to store the result of a round. */
export const isAccept = (message: Message): boolean =>
  motionKindsIn(message).some((kind) => kind === 'accept' || kind === 'propose');
/** Reads and writes, with no part of a round among them. */
export const isPlain = (message: Message): boolean => message.method === 'values' && !isRound(message);
