// A folder is held by listening on a socket in it. The kernel stops that when the process ends, however it ends, and
// no process id is involved. A socket does not reach another machine, so the holder also keeps changing a file.
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, constants, existsSync, openSync, readFileSync } from 'node:fs';
import { readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { connect, createServer } from 'node:net';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../../base/runtime.js';

const SOCKET_NAME = /^lock-[0-9a-f]{12}$/;
const BEAT_MS = 1000;
const WATCH_MS = 3 * BEAT_MS;
/** The file is overwritten in place, which works on a full disk too. */
const HOLDER_BYTES = 512;
const TRIES_MAX = 4;
const BOOT_ID_PATH = '/proc/sys/kernel/random/boot_id';

interface Holder {
  node: string;
  machine: string;
  beat: string;
}

const randomName = (): string => randomBytes(6).toString('hex');

function inUse(holder: Holder | undefined): Error {
  const who = holder ? `the running node ${JSON.stringify(holder.node)}` : 'another running node';
  return new Error(`it is in use by ${who}; give each node a folder of its own`);
}

/** Gives the function that lets go. Rejects, having changed nothing, if a running node holds the folder. */
export async function lockFolder(path: string, node: string): Promise<() => Promise<void>> {
  const holderPath = join(path, 'holder');
  // A power cut can leave NUL bytes, and a beat overwrites only its own length.
  const parse = (text: string): Holder => JSON.parse(text.replaceAll('\0', ''));
  const readHolder = (): Promise<Holder | undefined> =>
    readFile(holderPath, 'utf8')
      .then(parse)
      .catch(() => undefined);
  // Containers on one machine share its boot id, as they share its sockets.
  const machine = existsSync(BOOT_ID_PATH) ? readFileSync(BOOT_ID_PATH, 'utf8').trim() : hostname();
  const beat = (): Promise<void> => {
    const text = JSON.stringify({ node, machine, beat: randomName() }).padEnd(HOLDER_BYTES);
    return writeFile(holderPath, text, { flag: constants.O_WRONLY | constants.O_CREAT }).catch(ignore);
  };

  let closeSocket = await listenAlone(path);
  // Two nodes that start at once see each other, and both step back.
  for (let tries = 1; !closeSocket && tries < TRIES_MAX; tries++) {
    await sleep(Math.random() * 200);
    closeSocket = await listenAlone(path);
  }
  const before = await readHolder();
  if (!closeSocket) throw inUse(before);
  if (before && before.machine !== machine) {
    await sleep(WATCH_MS);
    const after = await readHolder();
    if (after && after.beat !== before.beat) {
      closeSocket();
      throw inUse(after);
    }
  }
  let beaten = beat();
  await beaten;
  const timer = setInterval(() => {
    beaten = beat();
  }, BEAT_MS).unref();
  return async () => {
    clearInterval(timer);
    await beaten;
    await rm(holderPath, { force: true }).catch(ignore);
    closeSocket();
  };
}

/** Listens first and looks second, so that of two nodes at least one sees the other. */
async function listenAlone(path: string): Promise<(() => void) | undefined> {
  const descriptor = openSync(path, 'r');
  // A socket's path is limited to about 100 bytes.
  const shortPath = existsSync(`/proc/self/fd/${descriptor}`) ? `/proc/self/fd/${descriptor}` : path;
  const name = `lock-${randomName()}`;
  const server = createServer((socket) => socket.destroy()).unref();
  const close = (): void => void server.close(() => closeSync(descriptor));
  try {
    await once(server.listen({ path: join(shortPath, name), writableAll: true }), 'listening');
    server.on('error', ignore);
    const others = (await readdir(path)).filter((other) => SOCKET_NAME.test(other) && other !== name);
    const held = await Promise.all(others.map((other) => isListening(join(shortPath, other))));
    if (!held.includes(true)) {
      for (const other of others) await rm(join(path, other), { force: true });
      return close;
    }
  } catch (error) {
    close();
    throw error;
  }
  close();
  return undefined;
}

async function isListening(path: string): Promise<boolean> {
  const socket = connect(path);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    return !['ECONNREFUSED', 'ENOENT', 'ENOTSOCK'].includes((error as NodeJS.ErrnoException).code ?? '');
  } finally {
    socket.destroy();
  }
}
