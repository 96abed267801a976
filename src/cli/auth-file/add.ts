import {
  closeSync,
  fchmodSync,
  fchownSync,
  fstatSync,
  fsyncSync,
  lstatSync,
  openSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { AUTH_FILE_BYTES_MAX, parseAuthFile } from '../../auth/auth-file.js';
import { mayBeContent, readSecretFile } from '../../auth/secret-file.js';
import { Failure } from '../failure.js';
import { countWithId, type Entry, isBlank, withEntry } from './insert.js';

const LOCK = { tries: 100, waitMs: 50 };
const CAUSES: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such folder, or it is a link to nothing',
  EACCES: 'this user may not write in its folder',
  EPERM: 'this user cannot keep its owner and group',
  EROFS: 'it is on a read-only file system',
  EBUSY: 'it is mounted by itself, and so cannot be replaced',
  ENOSPC: 'the disk is full',
};

/**
 * Makes the file if there is none. A node that reads it meanwhile sees all of the old one, or all of the new. Gives the
 * number of older entries with the same id.
 */
export async function addToAuthFile(path: string, list: string, entry: Entry): Promise<number> {
  if (path === '' || mayBeContent(path)) throw new Failure('--file takes the path of a file');
  try {
    // A link stays a link.
    const target = lstatSync(path, { throwIfNoEntry: false }) ? realpathSync(path) : path;
    const lock = `${target}.lock`;
    const written = replace(target, lock, await take(lock), list, entry);
    return countWithId(written, list, entry.id) - 1;
  } catch (error) {
    const { code = '', message } = error as NodeJS.ErrnoException;
    throw new Failure(`${path} was not changed: ${CAUSES[code] ?? message}`);
  }
}

/** The new file is also the lock, so that two commands at once cannot lose one's entry. */
async function take(lock: string): Promise<number> {
  for (let tries = 0; tries < LOCK.tries; tries++) {
    try {
      return openSync(lock, 'wx', 0o600);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EEXIST') throw error;
    }
    await sleep(LOCK.waitMs);
  }
  throw new Error(`another command is changing it; if none is, remove ${lock}`);
}

function replace(target: string, lock: string, descriptor: number, list: string, entry: Entry): Buffer {
  try {
    let content: Buffer;
    try {
      const old = statSync(target, { throwIfNoEntry: false });
      content = extended(old ? readSecretFile(target, AUTH_FILE_BYTES_MAX) : Buffer.alloc(0), list, entry);
      writeFileSync(descriptor, content);
      const own = fstatSync(descriptor);
      // After sudo, the node's user must still be able to read it.
      if (old && (old.uid !== own.uid || old.gid !== own.gid)) fchownSync(descriptor, old.uid, old.gid);
      if (old) fchmodSync(descriptor, old.mode & 0o7777);
      fsyncSync(descriptor);
    } finally {
      closeSync(descriptor);
    }
    renameSync(lock, target);
    return content;
  } catch (error) {
    rmSync(lock, { force: true });
    throw error;
  }
}

function extended(file: Buffer, list: string, entry: Entry): Buffer {
  const users = isBlank(file) ? undefined : parseAuthFile(file).users;
  if (users?.has(String(entry.username)) && list === 'users')
    throw new Error(`it has a user ${entry.username} already`);
  const result = withEntry(file, list, entry);
  if (result === undefined) throw new Error(`its ${list} are laid out so that an entry must be added by hand`);
  if (result.length > AUTH_FILE_BYTES_MAX)
    throw new Error(`it would outgrow the limit of ${AUTH_FILE_BYTES_MAX} bytes`);
  parseAuthFile(result);
  return result;
}
