import { formatSize } from '../../../settings/size.js';

const NONE = '–';
const threeDigits = new Intl.NumberFormat('en', { maximumSignificantDigits: 3, notation: 'compact' });
const whole = new Intl.NumberFormat('en');

export const count = (number: number): string => whole.format(number);
export const compact = (number: number | undefined): string =>
  number === undefined ? NONE : threeDigits.format(number < 1 ? Math.round(number * 100) / 100 : number);
export const counted = (number: number, noun: string): string => `${count(number)} ${noun}${number === 1 ? '' : 's'}`;
export const percent = (share: number | undefined): string =>
  share === undefined ? NONE : `${Math.round(share * 1000) / 10}%`;
export const ratio = (part: number, total: number): number | undefined => (total > 0 ? part / total : undefined);
export const sum = <Item>(items: readonly Item[], of: (item: Item) => number): number =>
  items.reduce((total, item) => total + of(item), 0);

export const bytes = (size: number | undefined): string => (size === undefined ? NONE : formatSize(size));

export function duration(ms: number | undefined): string {
  if (ms === undefined) return NONE;
  if (ms < 999.5) return `${compact(ms)} ms`;
  const seconds = Math.round(ms / 1000);
  if (seconds < 10) return `${Math.round(ms / 100) / 10} s`;
  if (seconds < 60) return `${seconds} s`;
  const [minutes, hours] = [Math.floor(seconds / 60), Math.floor(seconds / 3600)];
  const pair = (first: string, rest: number, unit: string): string => (rest ? `${first} ${rest} ${unit}` : first);
  if (minutes < 60) return pair(`${minutes} min`, seconds % 60, 's');
  return hours < 24 ? pair(`${hours} h`, minutes % 60, 'min') : pair(`${Math.floor(hours / 24)} d`, hours % 24, 'h');
}

export const age = (ms: number): string => (ms < 1000 ? 'just now' : `${duration(ms)} ago`);

/** A version is the microsecond of its write. */
export const writtenAt = (version: number): string =>
  new Date(version / 1000).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'medium' });
