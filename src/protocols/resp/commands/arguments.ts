import { isUtf8 } from 'node:buffer';
import { DURATION_MS_MAX } from '../../../settings/duration.js';
import { CommandError, NOT_INTEGER } from '../failures.js';

export const INT64_MAX = 2n ** 63n - 1n;
export const INT64_MIN = -(2n ** 63n);
const INTEGER = /^(0|-?[1-9]\d{0,18})$/;
/** How much of a caller's word an error shows. */
export const SHOWN_BYTES_MAX = 128;
/** The same for an unknown option, which Redis shows whole. */
export const OPTION_BYTES_MAX = 1024;
const OVERFLOW = new CommandError('ERR increment or decrement would overflow');

/** For the names of commands and options. */
export const lower = (word: Buffer): string => word.toString('latin1', 0, SHOWN_BYTES_MAX).toLowerCase();

/** The option of the commands that flush. Both mean the same here. */
export const isFlushMode = (word: Buffer): boolean => /^a?sync$/.test(lower(word));

/** As Redis shows a word in an error: cut short, and ending at a NUL. */
export function shown(word: Buffer, bytesMax = SHOWN_BYTES_MAX): string {
  return word.toString('latin1', 0, bytesMax).split('\0', 1)[0];
}

/** 64 bits, in the one spelling that Redis takes. */
export function integerOf(bytes: Uint8Array, error = NOT_INTEGER): bigint {
  const text = bytes.length <= 20 ? String.fromCharCode(...bytes) : '';
  const value = INTEGER.test(text) ? BigInt(text) : undefined;
  if (value === undefined || value > INT64_MAX || value < INT64_MIN) throw error;
  return value;
}

export function added(value: bigint, by: bigint): bigint {
  const total = value + by;
  if (total > INT64_MAX || total < INT64_MIN) throw OVERFLOW;
  return total;
}

export type TimeUnit = 'ex' | 'px' | 'exat' | 'pxat';

export const isTimeUnit = (option: string): option is TimeUnit => /^[ep]x(at)?$/.test(option);

/** Gives the time left whenever it is asked, which is 0 or less for a time that has passed. */
export type Expiry = () => number;

export function expiryOf(word: Buffer, unit: TimeUnit, command: string, mayBePast = false): Expiry {
  const amount = integerOf(word);
  const ms = unit[0] === 'e' ? amount * 1000n : amount;
  const isSpan = unit.length === 2;
  const isFar = ms > DURATION_MS_MAX && ms + (isSpan ? BigInt(Date.now()) : 0n) > INT64_MAX;
  if (isFar || ms < INT64_MIN || (amount <= 0n && !mayBePast)) {
    throw new CommandError(`ERR invalid expire time in '${command}' command`);
  }
  const timeMs = Number(ms);
  return () => Math.min(isSpan ? timeMs : timeMs - Date.now(), DURATION_MS_MAX);
}

export function textOf(word: Buffer): string {
  if (!isUtf8(word)) throw new CommandError('ERR a tag or a prefix must be UTF-8 text');
  return word.toString();
}
