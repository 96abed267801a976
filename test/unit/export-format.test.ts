import { readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { formatEntry, parseEntry } from '../../src/cli/transfer/format.js';
import { readJsonLines } from '../../src/cli/transfer/json-lines.js';
import { linesOf } from '../../src/cli/transfer/lines.js';

const SAMPLE = readFileSync(new URL('../fixtures/export-1/entries.jsonl', import.meta.url), 'utf8');
const entry = (key, value, tags = [], expiresAtMs = Infinity) => ({
  key,
  value: Buffer.from(value),
  tags,
  expiresAtMs,
});
const ENTRIES = [
  entry('user:42', 'Ada'),
  entry('session:é😀', '{"name":"Zoë"}\n', ['user:42', 'a b%'], Date.UTC(2200, 0, 31, 12, 0, 0, 250)),
  entry('logo', [0x89, 0x50, 0x4e, 0x47, 13, 10, 26, 10, 0, 255], ['images']),
  entry('empty', ''),
  entry('odd\0\x85key', 'one\u2028line'),
  entry('gone', '1', [], Date.UTC(2020, 0, 1)),
  { ...entry('cart:7', '{\n"2":"tea",\n"1":{"base64":"/w=="}\n}', ['carts']), type: 'hash' },
  { ...entry('user:42', '9223372036854775807'), db: 15 },
  { ...entry('raw:\uefff', '{\n"":""\n}'), type: 'hash', db: 1 },
];

async function* chunksOf(content: string | Buffer, size = 65_536) {
  const bytes = Buffer.from(content);
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

async function read(content: string | Buffer, chunkBytes?: number) {
  const [entries, messages] = [[], []];
  for await (const { place, entry } of readJsonLines(chunksOf(content, chunkBytes), 'f', (text) =>
    messages.push(text),
  )) {
    if (entry instanceof Error) messages.push(`${place}: ${entry.message}`);
    else entries.push(entry);
  }
  return { entries, messages };
}

test('export writes the stored sample', () => {
  expect(ENTRIES.map(formatEntry).join('')).toBe(SAMPLE);
});

const utf16 = Buffer.from(`\ufeff${SAMPLE.replaceAll('\n', '\r\n')}`, 'utf16le');
test.each([
  ['as it is', SAMPLE],
  ['with CRLF', SAMPLE.replaceAll('\n', '\r\n')],
  ['with CR', SAMPLE.replaceAll('\n', '\r')],
  ['without its last line end', SAMPLE.trimEnd()],
  ['with blank lines and spaces', `\n \n${SAMPLE.replaceAll('\n', ' \n\t\n  ')}`],
  ['joined from files with byte-order marks', SAMPLE.replace(/^\{/gm, '\ufeff{')],
  ['as UTF-16', utf16],
  ['as big-endian UTF-16', Buffer.from(utf16).swap16()],
  ['packed', gzipSync(SAMPLE)],
])('the sample reads the same %s, wherever its chunks end', async (_, content) => {
  for (const size of [1, 7, 65_536]) expect(await read(content, size)).toEqual({ entries: ENTRIES, messages: [] });
});

test('any value comes back from its line, which is at most twice as long', () => {
  const text = fc.string({ unit: fc.constantFrom('a', '"', '\n', '\0', '\ufeff', '\u2029', '😀', '\x7f') });
  fc.assert(
    fc.property(fc.oneof(fc.uint8Array(), text), (value) => {
      const given = entry('k', value);
      const line = formatEntry(given);
      expect(parseEntry(line, 0, () => {})).toEqual(given);
      expect(Buffer.byteLength(line)).toBeLessThan(2 * given.value.length + 60);
    }),
    { seed: 1 },
  );
});

test.each([
  ['"ttl_ms":500', 1500],
  ['"ttl_ms":0,"expires_at":null,"tags":null,"value_encoding":null', Infinity],
  ['"db":0,"type":"string"', Infinity],
  ['"ttl_ms":500,"expires_at":"1970-01-01T00:00:09Z","version":1,"owners":[]', 9000],
  ['"expires_at":"1970-01-01t02:00:09.123456+02:00"', 9123],
  ['"expires_at":"1970-01-01 02:00:09+02"', 9000],
  ['"expires_at":"1970-01-01 02:00:09 +0200"', 9000],
])('%s ends at %d', (fields, expiresAtMs) => {
  expect(parseEntry(`{"key":"k","value":"v",${fields}}`, 1000, expect.unreachable)).toEqual(
    entry('k', 'v', [], expiresAtMs),
  );
});

test.each([
  ['{"key":"k","value":"secret', 'ends too early'],
  ['{"key":"k","value":secret}', 'not valid JSON'],
  ['{"key":"k" "value":"secret"}', 'not valid JSON at column 12'],
  ['{"key":"k","value":"secret"},', 'last comma'],
  ['{"key":"k","value":"secret",}', 'last comma'],
  ['# secret', 'no comments'],
  ['["k","secret"]', 'must be a JSON object'],
  ['{"value":"secret"}', 'key is missing'],
  ['{"key":7,"value":"secret"}', 'key must be a string'],
  ['{"key":" ","value":"secret"}', 'empty or blank'],
  ['{"key":"k"}', 'value is missing'],
  ['{"key":"k","value":{"secret":1}}', 'value must be a string'],
  ['{"key":"k","value":"secret\\ud800"}', 'lone surrogate'],
  ['{"key":"k","value":"secret","value_encoding":"base64"}', 'padded base64'],
  ['{"key":"k","value":"secret","value_encoding":"hex"}', 'not "hex"'],
  ['{"key":"k","value":"secret","tags":"a"}', 'array of strings'],
  ['{"key":"k","value":"secret","tags":["a,b"]}', 'comma'],
  ['{"key":"k","value":"secret","ttl_ms":-1}', 'not -1'],
  ['{"key":"k","value":"secret","ttl_ms":"5"}', 'not "5"'],
  ['{"key":"k","value":"secret","type":"list"}', 'not "list"'],
  ['{"key":"k","value":"secret","db":16}', 'from 0 to 15, not 16'],
  ['{"key":"k","value":"secret","db":"1"}', 'not "1"'],
  ['{"key":"k","value":"secret","database":1}', '"database" is not a field'],
  ['{"key":"k","value":"secret","ttl":60}', '"ttl" is not a field'],
  ['{"key":"k","value":"secret","expiresAt":60}', '"expiresAt" is not a field'],
  ['{"key":"k","value":"secret","Tags":[]}', '"Tags" is not a field'],
  ['{"key":"k","value":"secret","expires_at":1900000000}', 'not 1900000000'],
  ['{"key":"k","value":"secret","expires_at":"2030-01-31T12:00:00"}', 'with its zone'],
  ['{"key":"k","value":"secret","expires_at":"2030-02-30T12:00:00Z"}', 'must be a time'],
  ['{"key":"k","value":"secret","expires_at":"9999-12-31T00:00:00Z"}', '292 years'],
  [Buffer.from('{"key":"é","value":"secret"}', 'latin1'), 'not UTF-8'],
])('%s is refused by its line, and the rest is read', async (line, cause) => {
  const good = '{"key":"k","value":"v"}\r\n';
  const { entries, messages } = await read(
    Buffer.concat([`${good}\r\n`, line, `\r\n${good}`].map((part) => Buffer.from(part))),
  );
  expect(entries).toHaveLength(2);
  expect(messages).toEqual([expect.stringMatching(new RegExp(`^line 3: .*${cause}`))]);
  expect(messages[0]).not.toContain('secret');
});

test('an empty file brings a warning', async () => {
  expect(await read('\n')).toEqual({ entries: [], messages: ['f holds no records'] });
});

test('a field of the user’s own is named once', async () => {
  const { entries, messages } = await read('{"key":"k","value":"v","note":1}\n'.repeat(3));
  expect([entries.length, messages]).toEqual([3, ['line 1: the field "note" is ignored, here and below']]);
});

test.each([
  ['[\n{"key":"k","value":"v"}\n]', "jq -c '.[]'"],
  ['[{"key":"k","value":"v"}]', "jq -c '.[]'"],
  ['{\n  "key": "k",\n  "value": "v"\n}', 'jq -c .'],
  [Buffer.from('{"key":"k","value":"v"}', 'utf16le'), 'byte-order mark'],
  [gzipSync(SAMPLE).subarray(0, -4), 'unexpected end of file'],
])('a file that is not whole JSON Lines stops the import: %#', async (content, advice) => {
  await expect(read(content)).rejects.toThrow(advice);
});

test('a line past the limit is dropped, and the next is read', async () => {
  const lines = [];
  for await (const line of linesOf(chunksOf(`a\n${'x'.repeat(100)}\nb`, 8), 20)) lines.push(String(line));
  expect(lines).toEqual(['a', expect.stringContaining('longer than 20 bytes'), 'b']);
});
