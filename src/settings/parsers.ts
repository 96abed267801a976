import { SettingError } from '../base/errors.js';
import { parseDuration } from './duration.js';
import { parseSize } from './size.js';

type Parser<Value> = (text: string) => Value;

export const MIB = 2 ** 20;

export function integer(min: number, max: number): Parser<number> {
  return (text) => {
    if (/^\d+$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
    throw new SettingError(`expected a whole number from ${min} to ${max}`);
  };
}

export function boolean(text: string): boolean {
  if (/^(true|1|yes|on)$/i.test(text)) return true;
  if (/^(false|0|no|off)$/i.test(text)) return false;
  throw new SettingError('expected true or false');
}

/** Gives milliseconds. The limits are durations too. */
export function duration(min: string, max: string): Parser<number> {
  return (text) => {
    const [ms, msMin, msMax] = [text, min, max].map((each) => parseDuration(each) ?? Number.NaN);
    if (ms >= msMin && ms <= msMax) return Math.ceil(ms);
    throw new SettingError(`expected a duration from ${min} to ${max}, in ms, s, m or h, such as 30s or 1h30m`);
  };
}

/** Gives bytes. The limits are sizes too. */
export function size(min: string, max: string): Parser<number> {
  return (text) => {
    const [bytes, bytesMin, bytesMax] = [text, min, max].map((each) => parseSize(each) ?? Number.NaN);
    if (bytes >= bytesMin && bytes <= bytesMax) return bytes;
    throw new SettingError(
      `expected a size from ${min} to ${max}: bytes, or a number with a unit such as MiB, mb or g`,
    );
  };
}

/** Names go into headers, seed lists and the handshake. */
export function label(text: string): string {
  if (/^[a-z0-9][\w.:-]{0,252}$/i.test(text)) return text;
  throw new SettingError('expected up to 253 letters, digits and ". _ : -", starting with a letter or digit');
}

export function token(text: string): string {
  if (/^\P{Cc}{1,4096}$/u.test(text)) return text;
  throw new SettingError('expected up to 4096 characters on one line');
}

export function serverUrl(text: string): string {
  if (/^https?:\/\/[^\s@?#]+$/.test(text) && URL.canParse(text)) return text;
  throw new SettingError('expected an http(s) URL with no user, query or fragment');
}
