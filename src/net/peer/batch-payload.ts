// Nearly every frame of a busy node is a packed batch, `['values', bytes]`, or a reply that is only bytes. This writes and
// reads those two pieces of msgpack in a fraction of the time that the library takes to work out what they are.
import { type ByteWriter, Phrase } from '../../base/bytes.js';

const METHOD = 'values';
const NAME = new Phrase(METHOD);
/** An array of two, and the start of a text of that length. */
const CALL_OPENING = 0x92a0 + NAME.length;
const CALL_OPENING_BYTES = 2 + NAME.length;
const BYTES_16 = 0xc5;
const BYTES_MAX = 8 * 1024;

type Call = [method: string, body: Uint8Array];

const isShort = (body: unknown): body is Uint8Array => body instanceof Uint8Array && body.length <= BYTES_MAX;

export function isBatchPayload(payload: unknown): payload is Call | Uint8Array {
  if (!Array.isArray(payload)) return isShort(payload);
  return payload.length === 2 && payload[0] === METHOD && isShort(payload[1]);
}

export function batchPayloadBytes(payload: Call | Uint8Array): number {
  return 3 + (Array.isArray(payload) ? CALL_OPENING_BYTES + payload[1].length : payload.length);
}

export function writeBatchPayload(out: ByteWriter, payload: Call | Uint8Array): void {
  const body = Array.isArray(payload) ? payload[1] : payload;
  if (body !== payload) {
    out.u16(CALL_OPENING);
    out.phrase(NAME);
  }
  out.u8(BYTES_16);
  out.u16(body.length);
  out.bytes(body);
}

/** Undefined for any other payload, right or wrong. */
export function readBatchPayload(source: Buffer, start: number, end: number): Call | Buffer | undefined {
  const isCall = ((source[start] << 8) | source[start + 1]) === CALL_OPENING;
  const at = isCall ? start + CALL_OPENING_BYTES : start;
  if (source[at] !== BYTES_16 || at + 3 + ((source[at + 1] << 8) | source[at + 2]) !== end) return undefined;
  if (!isCall) return source.subarray(at + 3, end);
  for (let each = 0; each < NAME.length; each++) if (source[start + 2 + each] !== NAME.bytes[each]) return undefined;
  return [METHOD, source.subarray(at + 3, end)];
}
