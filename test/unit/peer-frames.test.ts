import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { expect, test } from 'vitest';
import { decodePayload, encodeFrame, type Frame, FrameKind, FrameReader, frameAt } from '../../src/net/peer/frames.js';
import { Handlers } from '../../src/net/peer/handlers.js';

const RUNS = { seed: 7946, numRuns: 500 };
const LIMIT_BYTES = 120;

const bytes = fc.uint8Array({ maxLength: 200, size: 'max' }).map((array) => Buffer.from(array));
const pieceSizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 12 }), fc.integer({ min: 1, max: 900 })), {
  minLength: 1,
});
const { data } = fc.letrec((tie) => ({
  data: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(null, true, false, 0.5),
    fc.maxSafeInteger(),
    fc.string({ unit: 'binary' }),
    bytes,
    fc.array(tie('data'), { maxLength: 4 }),
    fc.record({ id: tie('data'), value: tie('data') }, { noNullPrototype: true }),
  ),
}));

function readInPieces(stream: Buffer, sizes: number[], limitBytes: number, readEvery = 1) {
  const reader = new FrameReader(limitBytes);
  const frames: Frame[] = [];
  for (let offset = 0, index = 0; offset < stream.length; index++) {
    const end = offset + sizes[index % sizes.length];
    reader.push(stream.subarray(offset, end));
    offset = end;
    if (index % readEvery !== 0 && offset < stream.length) continue;
    for (let frame = reader.next(); frame !== undefined; frame = reader.next()) frames.push(frame);
  }
  return frames;
}

function rawFrame(kind: number, callId: number, payload: Buffer) {
  const header = Buffer.from([0, 0, 0, 0, kind, 0, 0, 0, 0]);
  header.writeUInt32BE(payload.length);
  header.writeUInt32BE(callId, 5);
  return Buffer.concat([header, payload]);
}

test('a frame has the layout of protocol version 1', () => {
  expect(encodeFrame(FrameKind.request, 258, ['m', null], 100).toString('hex')).toBe('00000004010000010292a16dc0');
});

test('plain data survives however the stream is cut', () => {
  fc.assert(
    fc.property(fc.array(data), pieceSizes, fc.integer({ min: 1, max: 5 }), (values, sizes, readEvery) => {
      const stream = Buffer.concat(values.map((value, id) => encodeFrame(FrameKind.reply, id, value, 1e6)));
      const frames = readInPieces(stream, sizes, 1e6, readEvery);
      expect(frames.map((frame) => [frame.callId, decodePayload(frame)])).toEqual([...values.entries()]);
    }),
    RUNS,
  );
});

test('packed batches, and what only looks like one, are the same msgpack as the library writes and reads', () => {
  const body = fc.oneof(
    bytes,
    fc.integer({ min: 8190, max: 8194 }).map((length) => Buffer.alloc(length, 0xc5)),
    data,
  );
  const method = fc.constantFrom('values', 'valuez', 'value', 'välues');
  const payloads = fc.oneof(body, fc.tuple(method, body), fc.tuple(method, body, body));
  const library = new Packr({ useRecords: false, int64AsType: 'number' });
  fc.assert(
    fc.property(payloads, (payload) => {
      const frame = encodeFrame(FrameKind.request, 7, payload, 1e6);
      expect(frameAt(frame, 0)).toMatchObject({ kind: FrameKind.request, callId: 7, end: frame.length });
      expect(library.unpack(frame.subarray(9))).toEqual(payload);
      expect(decodePayload(frameAt(rawFrame(1, 7, library.pack(payload)), 0))).toEqual(payload);
      expect(() => encodeFrame(FrameKind.request, 7, payload, frame.length - 11)).toThrow('over the limit');
    }),
    { ...RUNS, numRuns: 200 },
  );
  const cutOff = encodeFrame(FrameKind.request, 7, ['values', Buffer.alloc(300)], 1e6).subarray(9, -1);
  expect(() => decodePayload(frameAt(rawFrame(1, 7, cutOff), 0))).toThrow();
});

test('empty, oversized and cut-off frames do not disturb their neighbours', () => {
  fc.assert(
    fc.property(fc.array(bytes), pieceSizes, fc.nat(208), (payloads, sizes, tailBytes) => {
      const tail = rawFrame(1, 0, Buffer.alloc(200)).subarray(0, tailBytes);
      const stream = Buffer.concat([...payloads.map((payload, id) => rawFrame(1, id, payload)), tail]);
      const read = readInPieces(stream, sizes, LIMIT_BYTES).map(({ source, start, end }) =>
        source?.subarray(start, end),
      );
      expect(read).toEqual(payloads.map((payload) => (payload.length > LIMIT_BYTES ? undefined : payload)));
    }),
    RUNS,
  );
});

test('noise gives the same frames however it is cut, and none over the limit is held', () => {
  const noise = fc.array(fc.oneof({ arbitrary: fc.constant(0), weight: 6 }, fc.nat(255)), { size: 'large' });
  const describe = ({ kind, callId, source, start, end }: Frame) => [kind, callId, source?.subarray(start, end)];
  fc.assert(
    fc.property(noise, pieceSizes, (numbers, sizes) => {
      const frames = readInPieces(Buffer.from(numbers), sizes, LIMIT_BYTES);
      expect(frames.map(describe)).toEqual(readInPieces(Buffer.from(numbers), [1e6], LIMIT_BYTES).map(describe));
      for (const { source, start, end } of frames) expect(source === undefined).toBe(end - start > LIMIT_BYTES);
    }),
    RUNS,
  );
});

test('a corrupt request gets exactly one answer, and the next request is served', () => {
  const handlers = new Handlers(1e6, () => {});
  handlers.set('echo', (body) => body);
  const edits = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 4 });
  let failures = 0;
  fc.assert(
    fc.property(data, edits, (value, changes) => {
      const corrupt = Buffer.from(encodeFrame(FrameKind.request, 1, ['echo', value], 1e6));
      for (const [position, byte] of changes) corrupt[9 + (position % (corrupt.length - 9))] = byte;
      const stream = Buffer.concat([corrupt, encodeFrame(FrameKind.request, 2, ['echo', { id: value }], 1e6)]);
      const answers: Frame[] = [];
      for (const frame of readInPieces(stream, [1e6], 1e6)) {
        handlers.answer(frame, (answer) => answers.push(frameAt(answer, 0)));
      }
      expect(answers.map(({ callId }) => callId)).toEqual([1, 2]);
      expect(decodePayload(answers[1])).toEqual({ id: value });
      if (answers[0].kind === FrameKind.failure) failures++;
    }),
    { ...RUNS, numRuns: 3000 },
  );
  expect(failures).toBeGreaterThan(1000);
});

test('a large frame does not leave later ones pinning a large buffer', () => {
  encodeFrame(FrameKind.reply, 1, Buffer.alloc(4 << 20), 1e9);
  expect(encodeFrame(FrameKind.reply, 2, 'small', 1e9).buffer.byteLength).toBeLessThanOrEqual(64 * 1024);
});
