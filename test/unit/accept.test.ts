import { expect, test } from 'vitest';
import { acceptsMsgpack } from '../../src/protocols/rest/batch-msgpack.js';
import { acceptsJson } from '../../src/protocols/rest/value-reply.js';

test.each([
  [undefined, false],
  ['', false],
  ['*/*', false],
  ['application/*', false],
  ['text/html, image/gif, *; q=.2, */*; q=.2', false],
  ['application/json', true],
  ['Application/JSON; charset=utf-8', true],
  ['application/json, text/plain, */*', true],
  ['application/octet-stream, application/json', true],
  ['application/json;q=0.001', true],
  ['application/json;q=high', true],
  ['application/json;q=0', false],
  ['application/json ; charset=utf-8 ; Q=0.000', false],
  ['application/json;q=0, */*', false],
  ['application/json;q=0.5, */*', false],
  ['application/json;q=0.5, application/octet-stream;q=0.4, */*', true],
  ['application/json;q=0.5, application/*;q=0.6', false],
  ['application/octet-stream;q=0, */*', true],
  ['application/octet-stream;q=0.5, */*', false],
  ['application/json;q=0, application/octet-stream;q=0', false],
  ['application/json-patch+json', false],
  ['text/plain;note="a,application/json,b"', false],
  ['application/json;note=";q=0"', true],
])('Accept: %s asks for the envelope: %s', (accept, expected) => {
  // The second answer is a remembered one.
  expect([acceptsJson({ accept }), acceptsJson({ accept })]).toEqual([expected, expected]);
});

test.each([
  ['application/json;q=0.9, */*', false],
  ['application/json;q=0.9, application/*', false],
  ['application/json;q=0.9, application/x-msgpack', true],
  ['application/msgpack, application/json', true],
])('Accept: %s asks for a batch in MessagePack: %s', (accept, expected) => {
  expect(acceptsMsgpack({ accept })).toBe(expected);
});

test('a long weight is read in one pass', () => {
  // A pattern that backtracks would need minutes.
  expect(acceptsJson({ accept: `application/json;q=${'0'.repeat(500_000)}x` })).toBe(true);
});
