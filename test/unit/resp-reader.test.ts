// The parser of the Redis protocol. test/external/resp-differential.test.ts compares its errors with Redis's.
import fc from 'fast-check';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { keysOf } from '../../src/kv/service.js';
import { Failure } from '../../src/protocols/resp/reply.js';
import { splitInline } from '../../src/protocols/resp/wire/inline.js';
import {
  CommandReader,
  INLINE_BYTES_MAX,
  ProtocolError,
  type ReaderLimits,
  SKIPPED_BYTES_MAX,
  WORDS_MAX,
} from '../../src/protocols/resp/wire/reader.js';
import { encode, type LocalResp, startLocalResp } from '../support/resp.js';

const RUNS = { seed: 1, numRuns: 2000 };
const SMALL = { wordBytesMax: 1100, commandBytesMax: 2000 };
const LARGE = { wordBytesMax: 1 << 20, commandBytesMax: 2 << 20 };

const bytesOf = (text: string): Buffer => Buffer.from(text, 'latin1');
const wire = (...commands: string[][]): string =>
  encode(...commands.map((words) => words.map(bytesOf))).toString('latin1');
const add = (reader: CommandReader, text: string): void => reader.add(bytesOf(text), text.length);

interface Reading {
  /** The sizes of the pieces, used in turn. */
  cuts?: number[];
  limits?: ReaderLimits;
  takesGets?: boolean;
  onPiece?(reader: CommandReader): void;
}

/** Commands and refusals, and last any protocol error. Words become text at the end, so they must not have changed. */
function read(input: string, { cuts = [input.length], limits = SMALL, takesGets, onPiece }: Reading = {}) {
  const [reader, source] = [new CommandReader(), bytesOf(input)];
  const found: (readonly Buffer[] | string)[] = [];
  // As with a socket, each piece comes in the same buffer.
  const piece = Buffer.alloc(Math.max(...cuts));
  try {
    for (let at = 0, turn = 0; at < source.length; turn++) {
      const length = source.copy(piece, 0, at, at + cuts[turn % cuts.length]);
      at += length;
      reader.add(piece, length);
      while (reader.hasCommand(limits)) {
        const keys = keysOf({ tenant: '' }, reader.source);
        if (takesGets && reader.isAtGet) reader.takeGets(keys, 3);
        for (let index = 0; index < keys.length; index++) found.push([bytesOf('get'), bytesOf(keys.key(index))]);
        const words = keys.length > 0 ? [] : reader.take();
        if (words instanceof Failure) found.push(words.text);
        else if (words.length > 0) found.push(words);
      }
      reader.trim();
      onPiece?.(reader);
    }
  } catch (error) {
    if (!(error instanceof ProtocolError)) throw error;
    found.push(`protocol: ${error.message}`);
  }
  return found.map((one) => (typeof one === 'string' ? one : one.map((word) => word.toString('latin1'))));
}

const byte = fc.nat(255).map((code) => String.fromCharCode(code));
const word = fc.oneof(
  fc.string({ unit: byte }),
  fc.string(),
  fc.constantFrom('\r\n', '$1\r\n', wire(['GET', 'a']), 'k'.repeat(1024), 'k'.repeat(1025)),
);
const get = fc.tuple(
  fc.constantFrom('GET', 'get', 'gEt', 'GE\x14', 'SET'),
  fc.oneof(word, fc.constant('k'.repeat(1101))),
);
const command = fc.oneof(get, fc.array(word, { minLength: 1, maxLength: 5 }));
const scrap = fc.constantFrom(
  ...'*$\r\n-0129 "\'\\x',
  '\r\n',
  '*0\r\n',
  '*-1\r\n',
  '*2\r\n',
  '$3\r\n',
  'PING\r\n',
  'a "b" c\n',
);
const stream = fc.array(fc.oneof({ arbitrary: command.map((words) => wire(words)), weight: 6 }, scrap, byte));
/** Well-formed for the most part, so that damage is met in every state. */
const noise = fc
  .tuple(stream, fc.nat(), fc.nat(2), fc.oneof(fc.constant(''), scrap, byte))
  .map(([parts, place, lost, put]) => {
    const text = parts.join('');
    const at = place % (text.length + 1);
    return text.slice(0, at) + put + text.slice(at + lost);
  });
const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 4 }), fc.integer({ min: 1, max: 3000 })), { minLength: 1 });

test('commands come out as they were sent, however they are cut up', () => {
  fc.assert(
    fc.property(fc.array(command), cuts, (commands, cuts) => {
      expect(read(wire(...commands), { cuts, limits: LARGE })).toEqual(commands);
    }),
    { ...RUNS, numRuns: 500 },
  );
});

test('any bytes mean the same cut up as whole, and the same with the fast path for GET as without', () => {
  const inSmallLetters = (found) => found.map((one) => (/^get$/i.test(one[0]) ? one.with(0, 'get') : one));
  fc.assert(
    fc.property(noise, cuts, (input, cuts) => {
      const whole = read(input);
      expect(read(input, { cuts })).toEqual(whole);
      expect(inSmallLetters(read(input, { cuts, takesGets: true }))).toEqual(inSmallLetters(whole));
      expect(inSmallLetters(read(input, { takesGets: true }))).toEqual(inSmallLetters(whole));
    }),
    RUNS,
  );
});

test('a typed line gives back any words that were quoted', () => {
  const escaped = (text: string) => `"${bytesOf(text).toString('hex').replace(/../g, '\\x$&')}"`;
  fc.assert(
    fc.property(fc.array(word, { minLength: 1, maxLength: 4 }), (words) => {
      expect(read(`${words.map(escaped).join(' \t')}\r\n`)).toEqual([words]);
    }),
    { ...RUNS, numRuns: 300 },
  );
  expect(read("SET \xc3\xa0 'it\\'s' a\"b\\n\" \n")).toEqual([['SET', '\xc3\xa0', "it's", 'ab\n']]);
});

describe('limits', () => {
  const PING = wire(['PING']);
  const sized = (...sizes: number[]): string => wire(sizes.map((size) => 'x'.repeat(size)));
  const lengths = (input: string, limits = SMALL) =>
    read(input + PING, { limits, cuts: [999] }).map((one) => (typeof one === 'string' ? one : one.length));

  test('a word, a command or a count of words above its limit is refused, and the next command is served', () => {
    expect(lengths(sized(1100))).toEqual([1, 1]);
    expect(lengths(sized(1101, 1))).toEqual([expect.stringContaining('larger than the limit of 1100 bytes'), 1]);
    expect(sized(1000, 979)).toHaveLength(2000);
    expect(lengths(sized(1000, 979))).toEqual([2, 1]);
    expect(lengths(sized(1000, 980))).toEqual([expect.stringContaining('a command or a transaction is larger'), 1]);
    const empties = (count: number): string => `*${count}\r\n${'$0\r\n\r\n'.repeat(count)}`;
    expect(lengths(empties(WORDS_MAX), LARGE)).toEqual([WORDS_MAX, 1]);
    expect(lengths(empties(WORDS_MAX + 1), LARGE)).toEqual(['ERR a command may have at most 65536 words', 1]);
  });

  test('a line or a length beyond all reason ends the connection', () => {
    expect(lengths(`${'x'.repeat(INLINE_BYTES_MAX - 1)}\n`)).toEqual([1, 1]);
    expect(lengths(`${'x'.repeat(INLINE_BYTES_MAX)}\n`)).toEqual(['protocol: too big inline request']);
    expect(read(`*1\r\n$${SKIPPED_BYTES_MAX}\r\n`)).toEqual([]);
    expect(read(`*1\r\n$${SKIPPED_BYTES_MAX + 1}\r\n`)).toEqual(['protocol: invalid bulk length']);
    expect(read(`*${2 ** 31 - 1}\r\n`)).toEqual([]);
    expect(read(`*${2 ** 31}\r\n`)).toEqual(['protocol: invalid multibulk length']);
    expect(read(`*${'1'.repeat(13)}`)).toEqual(['protocol: invalid multibulk length']);
    expect(read(`*1\r\n$${'1'.repeat(13)}`)).toEqual(['protocol: invalid bulk length']);
    expect(read('*1\r\n$1\r\nabc')).toEqual(['protocol: a bulk string lacks its CRLF']);
  });

  test.each([
    ['a long word', `*1\r\n$${SKIPPED_BYTES_MAX}\r\n`, 'x'],
    ['many words', `*${2 ** 31 - 1}\r\n`, '$1\r\nx\r\n'],
    ['a long command', `*${WORDS_MAX}\r\n`, `$99\r\n${'x'.repeat(99)}\r\n`],
    ['empty lines', '', '\r\n'],
    ['whole commands', '', PING],
  ])('%s, sent without end, takes no more memory', (_, opening, part) => {
    let mostBytes = 0;
    const onPiece = ({ source }: CommandReader) => {
      mostBytes = Math.max(mostBytes, source.length);
    };
    const found = read(opening + part.repeat(200_000 / part.length), { cuts: [1001], onPiece });
    expect(found.filter((one) => typeof one === 'string')).toEqual([]);
    expect(mostBytes).toBeLessThan(10_000);
  });
});

describe('work', () => {
  test.each([
    ['one word', wire(['x'.repeat(500_000)])],
    ['many words', wire(Array(WORDS_MAX).fill('x'))],
    ['a line', `${'x '.repeat(30_000)}\n`],
  ])('%s that drips in is copied only a few times', (_, input) => {
    const buffers = new Set<Buffer>();
    expect(read(input, { cuts: [7], limits: LARGE, onPiece: ({ source }) => buffers.add(source) })).toHaveLength(1);
    expect([...buffers].reduce((sum, { length }) => sum + length, 0)).toBeLessThan(4 * input.length);
  });

  test.each([
    ['*3\r\n$1\r\na\r\n$1\r\nb\r\n', '$1\r\nc', '\r\n'],
    ['an inline ', 'command', '\n'],
  ])('what was checked of %j is not looked at again while the rest comes', (first, second, third) => {
    const reader = new CommandReader();
    add(reader, first);
    expect(reader.hasCommand(SMALL)).toBe(false);
    reader.source.fill('\n', 1, first.length);
    add(reader, second);
    expect(reader.hasCommand(SMALL)).toBe(false);
    add(reader, third);
    expect(reader.hasCommand(SMALL)).toBe(true);
  });

  // In quadratic time, these would take hours.
  test.each(['a', '\\', "\\'", '\\"', '\\x', ' '])('a long run of %j in an open quote is one pass', (part) => {
    for (const quote of ['"', "'"]) {
      expect(splitInline(`${'b'.repeat(500_000)}${quote}${part.repeat(500_000)}`)).toBeUndefined();
    }
  });
});

describe('what a web page can make a browser send', () => {
  let cluster: LocalResp;
  beforeAll(async () => {
    cluster = await startLocalResp({ size: 1 });
  });
  afterAll(() => cluster.stop());

  test.each([
    ['a form', 'POST / HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/plain\r\n'],
    ['an image', 'GET /a HTTP/1.1\r\nHost: localhost\r\n'],
    ['a path with a quote', "GET /it's HTTP/1.1\r\n"],
    ['a long path', `POST /${'a'.repeat(70_000)} HTTP/1.1\r\n`],
    ['a preflight', 'OPTIONS * HTTP/1.0\r\n'],
    ['a method that is a command', 'SET /a HTTP/1.1\r\n'],
    ['a header alone', 'host: localhost\r\n'],
    ['HTTP/2', 'PRI * HTTP/2.0\r\n\r\nSM\r\n'],
    ['a TLS hello', '\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03'],
    ['a STUN request', '\x00\x01\x00\x20\x21\x12\xa4\x42'],
    ['a STUN request in a frame', '\x01\x10\x00\x01\x00\xfc\x21\x12\xa4\x42'],
  ])('%s closes the connection before any command runs', async (_, opening) => {
    const input = `${opening}\r\nSET planted 1\r\n${wire(['SET', 'planted', '1'])}`;
    expect(read(input, { cuts: [1] })).toEqual([expect.stringMatching(/^protocol: /)]);
    const [page, client] = [await cluster.connect(), await cluster.connect()];
    page.socket.write(bytesOf(input));
    await page.closed;
    expect(page.unread).toMatch(/^-ERR Protocol error: [^\n]*\n$/);
    expect(await client.send('DBSIZE')).toBe(0);
  });
});
