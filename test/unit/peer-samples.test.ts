// Today's nodes against what was recorded of each peer protocol by test/support/record-peer-samples.ts.
import { Duplex } from 'node:stream';
import { describe, expect, test } from 'vitest';
import { admit, introduce, PROTOCOL_MAX } from '../../src/net/peer/handshake.js';
import { DIALLER, frameOfText, listenOn, NONCE, readSamples, withNonces } from '../support/peer-samples.js';
import { payloadOf, playScript, TODAY } from '../support/peer-script.js';

/** Answers each write with the next of `replies`. */
function recordedPeer(replies: string[]) {
  const heard: string[] = [];
  const stream = new Duplex({
    read() {},
    write(chunk, _encoding, done) {
      const reply = chunk.length > 0 && replies[heard.push(chunk.toString('latin1')) - 1];
      if (reply) setImmediate(() => stream.push(reply, 'latin1'));
      done();
    },
  });
  return { stream, heard };
}

/** A head may have more fields than the recorded one, since a reader passes over those that it does not know. */
function expectSaid(heard: string[], head: string, proof: string): void {
  expect(heard).toEqual([expect.any(String), proof]);
  expect(heard[0].split('\r\n')).toEqual(expect.arrayContaining(head.split('\r\n')));
}

/** Whether the field's value follows from how a node goes about its work, which is no part of the protocol. */
function isFree(name: string, message: object): boolean {
  if (name === 'wasHeard') return message.keepsDeadlineOf === 0;
  // A receipt for purge marks tells where the node's clock stands.
  if ('writeFloor' in message) return name === 'writeFloor' || name === 'version';
  return name === 'sequence';
}

function comparable(part: unknown): unknown {
  if (part instanceof Uint8Array) return Buffer.from(part).toString('hex');
  if (Array.isArray(part)) return part.map(comparable);
  if (part === null || typeof part !== 'object') return part;
  return Object.fromEntries(
    Object.entries(part).map(([name, value]) => [name, isFree(name, part) ? typeof value : comparable(value)]),
  );
}

describe.each(Array.from({ length: PROTOCOL_MAX }, (_, index) => index + 1))('peer protocol %i', (protocol) => {
  const { handshake, frames } = readSamples(protocol);
  const [request, response, diallerProof, listenerProof] = handshake;

  test('a node dials a recorded listener, and agrees on its protocol', async () => {
    const { stream, heard } = recordedPeer([response, listenerProof]);
    expect(await withNonces([NONCE.dialler], () => introduce(stream, DIALLER, 'bulk'))).toBe(protocol);
    expectSaid(heard, request, diallerProof);
  });

  test('a node admits a recorded dialler', async () => {
    const { stream, heard } = recordedPeer([diallerProof]);
    stream.push(request, 'latin1');
    const admitted = await withNonces([NONCE.listener], () => listenOn(stream, admit));
    expect(admitted).toEqual({ address: DIALLER.address, bulk: true });
    expectSaid(heard, response, listenerProof);
  });

  test('nodes write all that the recorded frames hold, and work when they get those in place of their own', async () => {
    const written = new Map<string, Buffer>();
    const results = await playScript(TODAY, protocol, (name, frame) => {
      written.set(name, frame);
      return name in frames ? frameOfText(frames[name]) : frame;
    });
    const contentsOf = (frame?: Buffer) =>
      frame && { kindAndId: frame.toString('hex', 4, 9), payload: comparable(payloadOf(frame)) };
    for (const [name, text] of Object.entries(frames)) {
      // An object may gain fields. An array may not gain items.
      expect.soft(contentsOf(written.get(name)), name).toMatchObject(contentsOf(frameOfText(text)));
    }
    expect(results).toMatchObject({
      write: 'done',
      read: ['value of kept', 3_589_993],
      count: 21,
      'count again': 42,
      purge: 'done',
      members: Array(3).fill(['a', 'b', 'c']),
      held: Array(2).fill(['value of kept', undefined, '21']),
      downloads: ['short', 'long'].map((tag) => ({ tag, isWhole: true })),
    });
  });
});
