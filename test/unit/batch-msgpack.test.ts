import fc from 'fast-check';
import { expect, test } from 'vitest';
import { HttpError } from '../../src/net/http/errors.js';
import { acceptsMsgpack, pack, parseMsgpack } from '../../src/protocols/rest/batch-msgpack.js';

test.each([
  ['', /ends too early/],
  ['ddffffffff', /past its end/],
  ['c6ffffffff00', /past its end/],
  ['dfffffffff', /past its end/],
  ['92c0cb00', /ends too early/],
  ['c0c0', /bytes follow/],
  ['d40000', /extension/],
  ['c1', /extension/],
  ['a2c328', /not UTF-8/],
  [`${'91'.repeat(40)}c0`, /nested/],
  [`dd00040000${'80'.repeat(0x40000)}`, /more than 200000/],
])('a bad body is refused with its cause (%#)', (hex, cause) => {
  expect(() => parseMsgpack(Buffer.from(hex, 'hex'))).toThrow(cause);
});

test('what was packed is read back, and any other bytes are read or refused as a bad request', () => {
  const item = fc.record(
    { key: fc.string({ unit: 'grapheme', maxLength: 300 }), ttl_ms: fc.maxSafeInteger(), value: fc.uint8Array() },
    { noNullPrototype: true },
  );
  const sameBytes = fc.property(fc.array(item, { maxLength: 20 }), (items) => {
    const sent = items.map((each) => ({ ...each, value: Buffer.from(each.value) }));
    expect(parseMsgpack(pack({ items: sent }))).toEqual({ items: sent });
  });
  fc.assert(sameBytes, { seed: 1 });
  const anyBytes = fc.property(fc.uint8Array({ maxLength: 6 }), (bytes) => {
    try {
      parseMsgpack(bytes);
    } catch (error) {
      expect(error).toBeInstanceOf(HttpError);
    }
  });
  fc.assert(anyBytes, { seed: 1, numRuns: 3000 });
});

test.each([
  ['application/msgpack', true],
  ['application/json;q=0.5, Application/X-MsgPack; q=0.9', true],
  ['application/msgpack;q=0, application/json', false],
  ['*/*', false],
])('Accept: %s', (accept, expected) => expect(acceptsMsgpack({ accept })).toBe(expected));
