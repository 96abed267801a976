import { ByteWriter, Phrase } from '../../base/bytes.js';
import type { KeyWrite } from '../../kv/service.js';
import { JSON_HEADERS, type Reply } from '../../net/http/reply.js';
import { byOwners, ownersJson } from './envelope.js';

const [KEY, DELETED, STORED, TTL, BYTES] = [
  '{"key":',
  ',"deleted":true',
  ',"stored":true',
  ',"ttl_ms":',
  ',"bytes":',
].map((text) => new Phrase(text));
const out = new ByteWriter();

/** The replies to a PUT or a DELETE that took effect. */
export function writtenReplies(
  nodeId: string,
): (write: KeyWrite, version: number, ownerIds: readonly string[]) => Reply {
  const ending = byOwners((ids) => new Phrase(`,"node":${JSON.stringify(nodeId)},"owners":${ownersJson(ids)}}`));
  return ({ key, value, ttlMs }, version, ownerIds) => {
    out.phrase(KEY);
    out.jsonString(key);
    out.phrase(value ? STORED : DELETED);
    if (value && ttlMs > 0) {
      out.phrase(TTL);
      out.decimal(ttlMs);
    }
    if (value) {
      out.phrase(BYTES);
      out.decimal(value.length);
    }
    out.phrase(ending(ownerIds));
    return { status: 200, headers: JSON_HEADERS, body: out.take(), version: value ? version : undefined };
  };
}
