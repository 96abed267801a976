// A misspelt option would be ignored in silence, and a value meant to expire would stay for ever.
import type { Monitor } from './monitor.js';

const CALL = ['timeout', 'signal'];
const WRITE = ['ttl', 'tags', ...CALL];
const COUNT = ['by', 'ttl', ...CALL];

const NAMES = {
  ShoalClient: ['urls', 'token', 'timeout', 'attemptTimeout', 'tls', 'failOpen', 'near'],
  get: CALL,
  getEntry: CALL,
  has: CALL,
  set: WRITE,
  add: WRITE,
  replace: WRITE,
  fill: WRITE,
  getOrLoad: [...WRITE, 'leaseTtl'],
  lease: ['wait', 'ttl', ...CALL],
  release: CALL,
  delete: CALL,
  deleteVersion: CALL,
  incr: COUNT,
  incrEntry: COUNT,
  touch: CALL,
  purge: CALL,
  "purge's target": ['prefix', 'tag'],
  keys: ['prefix', ...CALL],
};

/** Other clients' names for our options. The advice names the first match that the call takes. */
const LIKELY: readonly [RegExp, string][] = [
  [/lease|lock/i, 'leaseTtl'],
  [/ttl|^[ep]x(at)?$|^exp|max.?age|life|second|duration/i, 'ttl'],
  [/attempt|connect/i, 'attemptTimeout'],
  [/time.?out|deadline/i, 'timeout'],
  [/^tag/i, 'tags'],
  [/abort|sig/i, 'signal'],
  [/amount|step|delta|incr/i, 'by'],
  [/match|pattern|^q$/i, 'prefix'],
  [/^ur[il]|host|node|server|endpoint/i, 'urls'],
  [/token|auth|password/i, 'token'],
  [/ssl|^ca$|cert/i, 'tls'],
  [/fail/i, 'failOpen'],
  [/near/i, 'near'],
];

const NONE = Object.freeze({});

/** The options of a call, after a warning for each that it does not take. A bare number is the TTL of a write. */
export function optionsOf<Options extends object>(
  call: keyof typeof NAMES,
  given: Options | number | string | undefined,
  monitor: Pick<Monitor, 'warn'>,
): Options {
  if (given === undefined || given === null) return NONE as Options;
  const names = NAMES[call];
  if (typeof given === 'number' && names.includes('tags')) return { ttl: given } as Options;
  if (typeof given === 'string' && call === 'keys') return { prefix: given } as Options;
  if (typeof given !== 'object' || given instanceof AbortSignal) {
    monitor.warn(`${call} ignores options that are not a plain object; give {${names.join(', ')}}`);
    return NONE as Options;
  }
  for (const name in given) {
    if (!names.includes(name) && given[name] !== undefined) monitor.warn(unknownOption(call, name));
  }
  return given;
}

function unknownOption(call: keyof typeof NAMES, name: string): string {
  const names = NAMES[call];
  const meant = LIKELY.find(([pattern, right]) => names.includes(right) && pattern.test(name))?.[1];
  const unit = meant && /ttl|timeout/i.test(meant) ? ', in milliseconds' : '';
  const advice = meant ? `use ${meant}${unit}` : `it takes ${names.join(', ')}`;
  return `${call} ignores the option ${JSON.stringify(name.slice(0, 64))}; ${advice}`;
}
