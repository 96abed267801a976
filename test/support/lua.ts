import { createHash } from 'node:crypto';
import type { Script } from '../../src/protocols/resp/lua/engine.js';
import { Failure, NO_ARRAY, Pairs, type Reply, Status, Verbatim } from '../../src/protocols/resp/reply.js';

/** Text here has one character for each byte. */
export const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');

export function scriptOf(text: string): Script {
  const source = bytesOf(text);
  return { sha: createHash('sha1').update(source).digest('hex'), source };
}

export function inResp2(reply: Reply): string {
  if (reply === null) return '$-1\r\n';
  if (reply === NO_ARRAY) return '*-1\r\n';
  if (typeof reply === 'number' || typeof reply === 'bigint') return `:${reply}\r\n`;
  if (reply instanceof Status) return `+${reply.text}\r\n`;
  if (reply instanceof Failure) return `-${reply.text}\r\n`;
  if (reply instanceof Verbatim) return inResp2(reply.text);
  if (reply instanceof Pairs) return inResp2(reply.items);
  if (typeof reply === 'string') return inResp2(Buffer.from(reply));
  if (reply instanceof Uint8Array) return `$${reply.length}\r\n${Buffer.from(reply).toString('latin1')}\r\n`;
  return `*${reply.length}\r\n${reply.map(inResp2).join('')}`;
}
