// The arguments of random commands. All text has one character for each byte.
import { Chance } from '../../sim/chance.js';

export type Command = string[];

const utf8 = (text: string): string => Buffer.from(text).toString('latin1');
const list = (text: string): string[] => text.split(' ');

const ODD_NAMES = ['', ' ', '\t\n', '\0', 'a\0b', '\xff\xfe', 'a\xc3', 'a b', 'a\r\nb', '"\\', '*', '[a]', '__proto__'];
/** The last three are what shoal itself escapes bytes with, and a byte-order mark. */
const TEXT_NAMES = ['é', '😀', '\u2003', '\uefff', '\ueeff', '\ufeffa'].map(utf8);
const NAMES = [...ODD_NAMES, ...TEXT_NAMES, 'A', 'ab', 'a:1', 'a:2', 'b-', 'n'.repeat(300)];
const EDGES = list(
  '9223372036854775807 9223372036854775806 -9223372036854775808 -9223372036854775807 9007199254740993 4294967296 -2147483649',
);
const NOT_INTEGERS = [
  ...list('9223372036854775808 -9223372036854775809 99999999999999999999999 +1 01 -0 1.0 1e3 0x10 - x'),
  ...['', ' 1', '1 ', '1\n'],
];
const FLOATS = list(
  '0.1 0.2 -0.3 1.5 .5 5. 3.0e3 1E-5 -0.0 1e17 1e-17 5e-18 1e30 -1e30 123456789.123456789 1e308 1e4932 1e4933 1e-4940 1e-5000 0e99999 inf -inf +Infinity infinit nan . e5 1e 1e+ 1,5 0x1.8p1 0X.8 -0xAp-2 0x 0x1p 0x1p99999',
);
const GLOB_PARTS = [...'**??ab:1[]^-\\ \0', '[ab]', '[^a]', '[a-c]', '[c-a]', '[\\]]', '\\*', 'a:', '\xc3', 'n*'];
const JUNK = ['', 'x', 'nx', 'XX', 'get', 'ex', 'keepttl', 'match', 'count', '\xff', 'a\r\nb', 'j'.repeat(200)];

export class Words extends Chance {
  /** While it is set, every key is this one. */
  onlyKey: string | undefined;
  /** Few enough that commands meet. */
  readonly keys = ['a', 'b', 'c', ...this.times(3, 3, () => this.pick(NAMES))];
  private readonly fields = ['f', 'g', ...this.times(3, 3, () => this.pick(NAMES))];
  private readonly startSeconds = Math.floor(Date.now() / 1000);
  private readonly spans = new Set<number>();

  integer(low: number, high: number): number {
    return Math.floor(this.between(low, high + 1));
  }

  times<Item>(low: number, high: number, make: () => Item): Item[] {
    return Array.from({ length: this.integer(low, high) }, make);
  }

  anyCase(name: string): string {
    if (this.odds(0.8)) return this.odds(0.5) ? name.toUpperCase() : name;
    return [...name].map((letter) => (this.odds(0.5) ? letter.toUpperCase() : letter)).join('');
  }

  /** Up to `countMax` of these, in any order and case, and perhaps repeated. */
  options(countMax: number, ...choices: (string | (() => Command))[]): Command {
    return this.times(0, countMax, () => {
      const choice = this.pick(choices);
      const [name, ...rest] = typeof choice === 'string' ? [choice] : choice();
      return [this.anyCase(name), ...rest];
    }).flat();
  }

  key(): string {
    return this.onlyKey ?? this.pick(this.keys);
  }

  field(): string {
    return this.odds(0.9) ? this.pick(this.fields) : `f${this.integer(0, 20)}`;
  }

  /** Never a number, so that it cannot become a TTL that ends during the run. */
  junk(): string {
    return this.pick(JUNK);
  }

  whole(low = -12, high = 12): string {
    return this.odds(0.8) ? String(this.integer(low, high)) : this.pick(this.pick([EDGES, NOT_INTEGERS]));
  }

  float(): string {
    if (this.odds(0.5)) return this.odds(0.7) ? this.pick(FLOATS) : this.whole();
    return `${this.between(-10, 10).toFixed(this.integer(0, 20))}e${this.integer(-20, 20)}`;
  }

  value(): string {
    if (this.odds(0.04)) return this.bytes(this.pick([4096, 32_768, 65_536, 150_000]) + this.integer(-2, 2));
    if (this.odds(0.6)) return this.odds(0.7) ? this.whole() : this.float();
    return this.odds(0.5)
      ? this.bytes(this.integer(0, 40))
      : this.pick([...NAMES, '{"base64":"eA=="}', '{\n"f":"1"\n}']);
  }

  glob(): string {
    // Where C's char has a sign, Redis orders the bytes above 127 first in a range.
    return this.times(0, 4, () => this.pick(GLOB_PARTS))
      .join('')
      .replace(/\xc3-|-\xc3/g, '-');
  }

  /** Bad, past, or far ahead and far from every other, so that no reply depends on when it is given. */
  time(unit: string): string {
    if (this.odds(0.15)) return this.pick([...NOT_INTEGERS, '0', '-1', '-9223372036854775808', '-9223372036854776']);
    const isDeadline = unit.endsWith('at');
    if (isDeadline && this.odds(0.1)) return '1000';
    let span = this.integer(1, 1e6);
    while (this.spans.has(span)) span++;
    this.spans.add(span);
    return String((1000 * span + (isDeadline ? this.startSeconds : 0)) * (unit.startsWith('p') ? 1000 : 1));
  }

  private bytes(length: number): string {
    const [low, high] = this.odds(0.5) ? [0, 255] : [32, 126];
    const piece = String.fromCharCode(...this.times(41, 41, () => this.integer(low, high)));
    return piece.repeat(Math.ceil(length / piece.length)).slice(0, length);
  }
}
