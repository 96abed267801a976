import fc from 'fast-check';
import { expect, test } from 'vitest';
import {
  FIELDS_MAX,
  fieldCount,
  fieldsOf,
  getField,
  HASH_TAG,
  userTags,
  withFields,
  withoutFields,
} from '../../src/kv/hash.js';
import { hashOfJson } from '../../src/kv/hash-json.js';
import { tagsFault } from '../../src/kv/rules.js';

const buffers = (...texts: string[]): Buffer[] => texts.map((text) => Buffer.from(text, 'latin1'));
/** As Latin-1, with all that the stored form gives a meaning to. */
const bytes = fc.string({ unit: fc.constantFrom(...'a1",:\\\n}\0\xff'), maxLength: 2 });
const change = fc.oneof(
  fc.record({ set: fc.array(fc.tuple(bytes, bytes), { minLength: 1, maxLength: 24, size: 'max' }) }),
  fc.record({ remove: fc.array(bytes, { maxLength: 40, size: 'max' }) }),
);

test('a hash behaves as an ordered map, and is always JSON', () => {
  fc.assert(
    fc.property(fc.array(change), bytes, (changes, probe) => {
      const model = new Map<string, string>();
      let hash: Uint8Array | undefined;
      for (const next of changes) {
        const [input, inputCopy, sizeBefore] = [hash, hash && Buffer.from(hash), model.size];
        let count = 0;
        if ('set' in next) {
          [hash, count] = withFields(hash, buffers(...next.set.flat()));
          for (const [field, value] of next.set) model.set(field, value);
        } else if (hash) {
          [hash, count] = withoutFields(hash, buffers(...next.remove));
          for (const field of next.remove) model.delete(field);
        }
        expect(input?.toString()).toBe(inputCopy?.toString());
        expect(count).toBe(Math.abs(model.size - sizeBefore));
        expect(hash === undefined).toBe(model.size === 0);
        if (!hash) continue;
        expect(fieldsOf(hash).map((part) => Buffer.from(part).toString('latin1'))).toEqual([...model].flat());
        expect([fieldCount(hash), Object.keys(JSON.parse(String(hash))).length]).toEqual([model.size, model.size]);
        const value = model.get(probe);
        expect(getField(hash, buffers(probe)[0])).toEqual(value === undefined ? undefined : buffers(value)[0]);
      }
    }),
    { seed: 16, numRuns: 100 },
  );
});

test('the stored form is fixed, since snapshots hold it', () => {
  const [hash] = withFields(undefined, buffers('name', 'caf\xc3\xa9\n', '7', '\xff\xd8', '', '\0', 'k\xff', ''));
  expect(String(hash)).toBe('{\n"name":"café\\n",\n"7":{"base64":"/9g="},\n"":{"base64":"AA=="},\n"k\uefff":""\n}');
});

test('no caller can give the tag of a hash, and none sees it', () => {
  expect(tagsFault([HASH_TAG])).toBeDefined();
  expect(userTags(['a', HASH_TAG, 'hash'])).toEqual(['a', 'hash']);
});

test('a hash has a limit of fields, whichever way they come', () => {
  const jsonOf = (count: number, value = '""') =>
    Buffer.from(`{${Array.from({ length: count }, (_, at) => `"${at}":${value}`)}}`);
  const full = hashOfJson(jsonOf(FIELDS_MAX, '{"base64":""}'));
  expect(fieldCount(withFields(full, buffers('7', 'changed'))[0])).toBe(FIELDS_MAX);
  expect(() => withFields(full, buffers('new', ''))).toThrow('at most 65536 fields');
  expect(() => hashOfJson(jsonOf(FIELDS_MAX + 1))).toThrow('at most 65536 fields');
  expect(() => hashOfJson(jsonOf(1, '['.repeat(1e6)))).toThrow('at most 65536 fields');
  expect(() => hashOfJson(Buffer.from('{"open'))).toThrow('must be a JSON object');
});
