import { readFileSync, statSync } from 'node:fs';
import { describeReadFailure } from '../settings/files.js';

const SHOWN_PATH_CHARACTERS_MAX = 200;
/** Lines, YAML or JSON, PEM, or PEM in base64. */
const CONTENT = /\n|: |^\s*\{|-----BEGIN|^LS0tLS1CRUdJTi/;

/** Whether this may be a file's content, given in place of its path. Such text must not reach the log. */
export function mayBeContent(path: string): boolean {
  return path.length > SHOWN_PATH_CHARACTERS_MAX || CONTENT.test(path);
}

/** Throws an error that gives the cause, and never text that `mayBeContent`. */
export function readSecretFile(path: string, bytesMax: number): Buffer {
  let cause: string;
  try {
    const stats = statSync(path);
    if (stats.isFile() && stats.size <= bytesMax) return readFileSync(path);
    if (stats.isFile()) cause = `it is larger than the limit of ${bytesMax} bytes`;
    else cause = stats.isDirectory() ? 'it is a directory' : 'it is not a plain file';
  } catch (error) {
    cause = mayBeContent(path) ? 'expected the path of a readable file, not its content' : describeReadFailure(error);
  }
  throw new Error(cause);
}
