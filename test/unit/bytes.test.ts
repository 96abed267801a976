import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ByteReader, ByteWriter, Phrase } from '../../src/base/bytes.js';
import { packBatch, packReply, unpackBatch, unpackReply } from '../../src/kv/quorum/packing.js';

const options = { seed: 1, numRuns: 300 };
const anyText = fc.string({
  unit: fc.oneof(fc.constantFrom('"', '\\', '\n', '\x7f', '\ud800'), fc.string({ unit: 'binary' })),
});

test('text, numbers and base64 come out as the standard library writes them, and earlier messages stay', () => {
  const out = new ByteWriter(64);
  const messages: [Buffer, string][] = [];
  const bytes = fc.uint8Array({ maxLength: 700, size: 'max' });
  const property = fc.property(anyText, fc.maxSafeNat(), bytes, fc.nat(5), (text, number, value, from) => {
    const part = value.subarray(from);
    out.jsonString(text);
    out.decimal(number);
    out.base64(value, value.length - part.length, part.length);
    messages.push([out.take(), `${JSON.stringify(text)}${number}${Buffer.from(part).toString('base64')}`]);
  });
  fc.assert(property, { ...options, examples: [['', 0, new Uint8Array(100_001).fill(251), 1]] });
  for (const [message, expected] of messages) expect(message.toString()).toBe(expected);
});

test('phrases and strings of any characters come back whole, and a cut string is refused', () => {
  const out = new ByteWriter(64);
  const property = fc.property(anyText, (text) => {
    out.phrase(new Phrase(text));
    expect(out.take().toString()).toBe(text.toWellFormed());
    out.string(text);
    const message = out.take();
    expect(new ByteReader(new Uint8Array(message)).string()).toBe(text);
    expect(() => new ByteReader(message.subarray(0, -1)).string()).toThrow(RangeError);
  });
  fc.assert(property, { ...options, examples: [['ÿé'.repeat(50)], ['\u{10ffff}\x7f'.repeat(9)], ['\ufeffa']] });
});

test('a packed batch and its reply are read back as they were', () => {
  const id = fc.string({ unit: 'grapheme' }).map((key) => `v\0${key}`);
  const bytes = fc.option(fc.uint8Array());
  const [version, ttl, flags] = [fc.maxSafeNat(), fc.double({ noNaN: true }), fc.nat(7)];
  const flat = (...fields) => fc.array(fc.tuple(...fields)).map((rows) => rows.flat());
  const plain = { noNullPrototype: true };
  const fence = fc.record({ formation: fc.string(), view: fc.nat(), incarnation: version }, plain);
  const changes = flat(id, version, ttl, bytes, bytes, flags);
  const record = (fields) => fc.record(fields, plain);
  const kind = fc.constant;
  const ballot = { id, ballot: version };
  const prepare = { ...ballot, from: version, proposer: version };
  const accept = {
    ...ballot,
    origin: fc.string(),
    value: bytes,
    meta: bytes,
    ttlMs: ttl,
    keepsDeadlineOf: fc.maxSafeInteger(),
    wasHeard: fc.boolean(),
  };
  const motion = fc.oneof(
    record({ kind: kind('yield'), ...ballot }),
    record({ kind: kind('prepare'), ...prepare }),
    record({ kind: kind('accept'), ...accept }),
    record({ kind: kind('propose'), ...prepare, ...accept, basis: version, judgedUpTo: fc.nat() }),
  );
  const batch = fc.record(
    {
      fence,
      origin: fc.string(),
      isGrantor: fc.boolean(),
      heardUpTo: fc.nat(),
      reads: flat(id, flags),
      changes,
      hits: flat(id, version),
      motions: fc.array(motion),
    },
    plain,
  );
  fc.assert(
    fc.property(batch, (sent) => void expect(unpackBatch(packBatch(sent))).toEqual(sent)),
    options,
  );
  const live = fc.tuple(version, fc.constantFrom(2, 3), fc.constantFrom('a', 'b', 'é'), ttl, fc.nat(), bytes, bytes);
  const absent = fc.tuple(version, fc.nat(1)).map((row) => [...row, '', 0, 0, null, null]);
  const answers = fc.array(fc.oneof(live, absent)).map((rows) => rows.flat());
  const held = record({
    version,
    holds: fc.nat(2),
    origin: fc.string(),
    ttlMs: ttl,
    size: fc.nat(),
    value: bytes,
    meta: bytes,
    lostUpTo: version,
  }).map(({ holds, ...rest }) => ({ ...rest, isRecord: holds > 0, live: holds > 1 }));
  const votes = fc.array(fc.oneof(held, version, fc.constantFrom(true, false, null, 'busy')));
  const news = record({ upTo: fc.nat(), marks: fc.array(fc.tuple(id, version)) });
  const reply = fc.record(
    {
      leased: fc.boolean(),
      answers,
      outcomes: fc.array(fc.oneof(kind(0), fc.maxSafeInteger())),
      votes,
      news: fc.option(news),
    },
    plain,
  );
  fc.assert(
    fc.property(fc.option(reply), (sent) => void expect(unpackReply(packReply(sent))).toEqual(sent)),
    options,
  );
});
