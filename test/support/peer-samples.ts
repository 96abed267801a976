// The files of test/fixtures/peer-N, and the handshake that they hold.
import crypto from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import type { Duplex } from 'node:stream';

export interface Samples {
  /** What the dialler and the listener say in turn, in Latin-1. */
  handshake: string[];
  /** By the names that `playScript` gives them. */
  frames: Record<string, string>;
}

export const DIALLER = { address: '10.0.0.1:7946', clusterName: 'a cluster', secret: 'a secret' };
const LISTENER = { ...DIALLER, address: '10.0.0.2:7946' };
/** The byte that each side's nonce is filled with. */
export const NONCE = { dialler: 1, listener: 2 };

export const samplesUrl = (protocol: number): URL =>
  new URL(`../../test/fixtures/peer-${protocol}/samples.json`, import.meta.url);
export const readSamples = (protocol: number): Samples => JSON.parse(readFileSync(samplesUrl(protocol), 'utf8'));

/** Hex, in which `(1000)` stands for that many zeros. */
export const textOfFrame = (frame: Buffer): string =>
  frame.toString('hex').replace(/0{1000,}/g, (zeros) => `(${zeros.length})`);
export const frameOfText = (text: string): Buffer =>
  Buffer.from(
    text.replace(/\((\d+)\)/g, (_, count) => '0'.repeat(Number(count))),
    'hex',
  );

/** A proof depends on both nonces, so a recorded one holds only if they come again. */
export async function withNonces<T>(fills: number[], act: () => Promise<T>): Promise<T> {
  const { randomBytes } = crypto;
  crypto.randomBytes = (size: number) => Buffer.alloc(size, fills.shift());
  syncBuiltinESMExports();
  try {
    return await act();
  } finally {
    crypto.randomBytes = randomBytes;
    syncBuiltinESMExports();
  }
}

/** Runs the listener's side of a handshake on the stream. */
export function listenOn<T>(stream: Duplex, admit: (request, socket, self) => Promise<T>): Promise<T> {
  return new Promise((resolve) => {
    const server = createServer().on('upgrade', (request, socket) => resolve(admit(request, socket, LISTENER)));
    server.emit('connection', stream);
  });
}
