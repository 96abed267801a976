import type { Context } from 'koa';
import { badRequest } from '../../../net/http/errors.js';
import { preconditionOf } from '../preconditions.js';
import type { Namespace } from '../types.js';
import { int32 } from './bytes.js';
import type { Entries } from './entries.js';
import { CRC_BYTES, checkKey, ENTRY_KEYS_MAX, HEAD_BYTES_MAX, parseHead } from './entry-head.js';
import { type BodyLimits, RequestBody } from './request-body.js';

/** The body is a list of rule keys, and then the entry to serve under each. */
export async function storeBinary(
  context: Context,
  entries: Entries,
  space: Namespace,
  limits: BodyLimits,
): Promise<void> {
  const body = new RequestBody(context, limits);
  try {
    const { reader, signal } = body;
    const keys: string[] = [];
    for (let left = await reader.readSize('the count of rule keys', ENTRY_KEYS_MAX); left > 0; left--) {
      const keyBytes = (await reader.read(2, 'a rule key')).readUInt16BE();
      keys.push(checkKey((await reader.read(keyBytes, 'a rule key')).toString()));
    }
    const size = await reader.readSize('the length of the metadata', HEAD_BYTES_MAX);
    const head = Buffer.concat([int32(size), await body.readMetadata(size, 'the metadata')]);
    const listed = new Set(parseHead(head).keys.map(checkKey));
    // Buck takes an entry that does not list the key it asked for as an error, not a miss.
    const unlisted = keys.find((key) => !listed.has(key));
    if (unlisted !== undefined) throw badRequest(`the entry's metadata does not list the rule key ${unlisted}`);
    const claims = { crc32: head.readUInt32LE(head.length - CRC_BYTES) };
    const entry = { keys, head, data: reader.rest(), dataBytes: body.bytesLeft, claims, signal };
    await entries.storeIf(preconditionOf(context.headers), space, entry);
  } catch (error) {
    await body.refuse();
    throw error;
  } finally {
    body.end();
  }
  context.body = '';
  context.status = 202;
}
