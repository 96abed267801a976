import { Failure } from '../reply.js';
import { errorLine } from './convert.js';
import { LINE_BYTES_MAX } from './limits.js';

/** These are about states that a node is never in, or checks that it does not make. */
const IGNORED_FLAGS = ['allow-oom', 'allow-stale', 'no-cluster', 'allow-cross-slot-keys'];

export interface Body {
  /** It keeps the shebang's line break, so that lines keep their numbers. */
  code: Uint8Array;
  mayWrite: boolean;
}

/** Reads a first line such as `#!lua flags=no-writes`, if there is one. */
export function readShebang(source: Uint8Array): Body | Failure {
  const bytes = Buffer.from(source.buffer, source.byteOffset, source.length);
  if (bytes.toString('latin1', 0, 2) !== '#!') return { code: source, mayWrite: true };
  const end = bytes.indexOf('\n');
  if (end < 0 || end > LINE_BYTES_MAX) return new Failure('ERR Invalid script shebang');
  const [engine, ...options] = bytes.toString('latin1', 0, end).match(/[^ \t\r]+/g) as string[];
  if (engine !== '#!lua') return errorLine(`ERR Unexpected engine in script shebang: ${engine}`);
  let mayWrite = true;
  for (const option of options) {
    if (!option.startsWith('flags=')) return errorLine(`ERR Unknown lua shebang option: ${option}`);
    for (const flag of option === 'flags=' ? [] : option.slice('flags='.length).split(',')) {
      if (flag === 'no-writes') mayWrite = false;
      else if (!IGNORED_FLAGS.includes(flag)) return errorLine(`ERR Unexpected flag in script shebang: ${flag}`);
    }
  }
  return { code: source.subarray(end), mayWrite };
}
