// Writes test/fixtures/peer-N: node scripts/run-ts.mjs test/support/record-peer-samples.ts N
// Protocol 1 is recorded from the first release's own build, and the newest from this checkout.
// The samples of a protocol that has been released must not be recorded again from later code.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Duplex } from 'node:stream';
import { pathToFileURL } from 'node:url';
import { admit, introduce, PROTOCOL_MAX } from '../../src/net/peer/handshake.js';
import { DIALLER, listenOn, NONCE, type Samples, samplesUrl, textOfFrame, withNonces } from './peer-samples.js';
import { playScript, TODAY } from './peer-script.js';
import { builtRelease, FIRST_RELEASE } from './release.js';

/** The calls to keep. The others repeat these, or come when a timer says so. */
const KEPT = [
  /^(write|read|count|purge|\w+ upload), (a to b|b to a): (values|round\.\w+|marks|artifact\.\w+|grant) 1 /,
  /^join, (c to a|a to c): .* 1 /,
  /^join, a to b: vote [12] /,
  /^count again, a to b: (round\.prepare|values) 1 /,
];

async function firstRelease() {
  const folder = await builtRelease(FIRST_RELEASE);
  const files = ['replication/core', 'replication/atomic/updates', 'replication/purge/marks', 'cache/artifacts'];
  const load = (file: string) => import(pathToFileURL(join(folder, `dist/src/${file}.js`)).href);
  const code = Object.assign({}, ...(await Promise.all([...files, 'peer/frames', 'peer/handshake'].map(load))));
  return {
    ...code,
    dial: (socket) => code.introduce(socket, DIALLER, true),
    read: (core, id) => core.values.read(id, 'quorum'),
    write: (core, id, value, ttlMs, tags) => core.values.write(id, value, ttlMs, 'quorum', tags),
  };
}

const protocol = Number(process.argv[2]);
if (protocol !== 1 && protocol !== PROTOCOL_MAX) throw new Error(`expected protocol 1 or ${PROTOCOL_MAX}`);
const code =
  protocol === 1 ? await firstRelease() : { ...TODAY, admit, dial: (socket) => introduce(socket, DIALLER, 'bulk') };
const samples: Samples = { handshake: [], frames: {} };

const ends: Duplex[] = [0, 1].map(
  (side) =>
    new Duplex({
      read() {},
      write(chunk, _encoding, done) {
        if (chunk.length > 0) samples.handshake.push(chunk.toString('latin1'));
        setImmediate(() => ends[1 - side].push(chunk));
        done();
      },
    }),
);
await withNonces([NONCE.dialler, NONCE.listener], () =>
  Promise.all([code.dial(ends[0]), listenOn(ends[1], code.admit)]),
);

const results = await playScript(code, protocol, (name, frame) => {
  if (KEPT.some((pattern) => pattern.test(name))) samples.frames[name] = textOfFrame(frame);
  return frame;
});
mkdirSync(new URL('.', samplesUrl(protocol)), { recursive: true });
writeFileSync(samplesUrl(protocol), `${JSON.stringify(samples, null, 2)}\n`);
console.log(JSON.stringify(results, null, 2));
