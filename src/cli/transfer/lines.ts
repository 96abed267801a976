import { isUtf8 } from 'node:buffer';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { InvalidError } from '../../base/errors.js';

const [LF, CR] = Buffer.from('\n\r');
const GZIP = 0x1f8b;
/** By byte-order mark. Windows PowerShell saves what a command prints as the first. */
const UTF_16 = new Map([
  [0xfffe, 'utf-16le'],
  [0xfeff, 'utf-16be'],
]);
const NOT_UTF_8 = new InvalidError('it is not UTF-8; convert the file, as with iconv -f WINDOWS-1252 -t UTF-8');

type Chunks = AsyncIterable<Buffer>;

/** Each line in turn without its end, or why it cannot be read. No more than `bytesMax` are ever held. */
export async function* linesOf(input: Chunks, bytesMax: number): AsyncGenerator<string | InvalidError> {
  let parts: Buffer[] = [];
  let bytes = 0;
  let previous = 0;
  function add(part: Buffer): void {
    bytes += part.length;
    if (bytes > bytesMax) parts = [];
    else parts.push(part);
  }
  function take(): string | InvalidError {
    const line = parts.length === 1 ? parts[0] : Buffer.concat(parts);
    const isTooLong = bytes > bytesMax;
    [parts, bytes] = [[], 0];
    if (isTooLong) return new InvalidError(`it is longer than ${bytesMax} bytes`);
    return isUtf8(line) ? line.toString() : NOT_UTF_8;
  }
  for await (const chunk of asUtf8(input)) {
    let start = 0;
    for (let end = nextEnd(chunk, 0); end < chunk.length; start = end + 1, end = nextEnd(chunk, start)) {
      if (chunk[end] === LF && (chunk[end - 1] ?? previous) === CR) continue;
      add(chunk.subarray(start, end));
      yield take();
    }
    add(chunk.subarray(start));
    previous = chunk.at(-1) ?? previous;
  }
  if (bytes > 0) yield take();
}

function nextEnd(chunk: Buffer, start: number): number {
  let at = start;
  while (at < chunk.length && chunk[at] !== LF && chunk[at] !== CR) at++;
  return at;
}

async function* asUtf8(input: Chunks, mayBePacked = true): AsyncGenerator<Buffer> {
  const [magic, chunks] = await peek(input);
  // The pipeline passes a failure of its source on to whoever reads the last stream.
  if (magic === GZIP && mayBePacked)
    yield* asUtf8(
      pipeline(Readable.from(chunks), createGunzip(), () => {}),
      false,
    );
  else if (UTF_16.has(magic)) {
    const decoder = new TextDecoder(UTF_16.get(magic), { fatal: true });
    for await (const chunk of chunks) yield Buffer.from(decoder.decode(chunk, { stream: true }));
    yield Buffer.from(decoder.decode());
  } else yield* chunks;
}

/** The first two bytes, and all the chunks. */
async function peek(input: Chunks): Promise<[number, Chunks]> {
  const rest = input[Symbol.asyncIterator]();
  let head = Buffer.alloc(0);
  while (head.length < 2) {
    const { done, value } = await rest.next();
    if (done) break;
    head = Buffer.concat([head, value]);
  }
  async function* all(): AsyncGenerator<Buffer> {
    try {
      yield head;
      yield* { [Symbol.asyncIterator]: () => rest };
    } finally {
      await rest.return?.();
    }
  }
  return [head.length < 2 ? 0 : head.readUInt16BE(), all()];
}
