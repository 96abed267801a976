import { JSON_DEPTH_MAX } from './limits.js';
import type { Machine } from './machine.js';
import { StringBuilder } from './string-builder.js';

const TOKEN_STEPS = 30;
const NUMERAL_LENGTH_MAX = 1024;
const EXACT_DIGITS = 15;
const [QUOTE, ZERO, BACKSLASH] = [0x22, 0x30, 0x5c];

/** By cjson's names, which its errors show. Lua ends every string with a NUL. */
const PUNCTUATION: Record<string, string> = {
  '{': 'T_OBJ_BEGIN',
  '}': 'T_OBJ_END',
  '[': 'T_ARR_BEGIN',
  ']': 'T_ARR_END',
  ',': 'T_COMMA',
  ':': 'T_COLON',
  '\0': 'T_END',
};
const PUNCTUATION_BY_BYTE = Array.from({ length: 256 }, (_, byte) => PUNCTUATION[String.fromCharCode(byte)]);
const SCALARS = ['T_STRING', 'T_NUMBER', 'T_BOOLEAN', 'T_NULL'];
const UNESCAPED: Record<string, string> = {
  '"': '"',
  '\\': '\\',
  '/': '/',
  b: '\b',
  t: '\t',
  n: '\n',
  f: '\f',
  r: '\r',
};
/** cjson takes all that C's `strtod` does. */
const NUMERAL =
  /^(?!\.)[-+]?(?:0x(?:[\da-f]+\.?[\da-f]*|\.[\da-f]+)(?:p[-+]?\d+)?|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|inf(?:inity)?|nan)/i;

const byteSet = (pattern: RegExp): boolean[] =>
  Array.from({ length: 256 }, (_, byte) => pattern.test(String.fromCharCode(byte)));
const IS_SPACE = byteSet(/[ \t\r\n]/);
const IS_DIGIT = byteSet(/\d/);
const IS_WORD = byteSet(/[-+.\w]/);

/** `cjson.decode`, with its default settings. It reads the text where it lies, in Lua's memory. */
export class JsonDecoder {
  readonly #lua: Machine;
  readonly #start: number;
  #at: number;
  #tokenAt = 0;
  /** Its name, or what is wrong with it. A scalar's value is on the stack. */
  #token = '';

  constructor(lua: Machine, start: number) {
    this.#lua = lua;
    this.#start = start;
    this.#at = start;
  }

  /** Pushes its value. */
  document(): void {
    this.#next();
    this.#value(0);
    if (this.#next() !== 'T_END') this.#expected('the end');
  }

  #expected(what: string): never {
    return this.#lua.raise(`Expected ${what} but found ${this.#token} at character ${this.#tokenAt - this.#start + 1}`);
  }

  #value(depth: number): void {
    if (SCALARS.includes(this.#token)) return;
    const lua = this.#lua;
    const isObject = this.#token === 'T_OBJ_BEGIN';
    if (!isObject && this.#token !== 'T_ARR_BEGIN') this.#expected('value');
    if (depth >= JSON_DEPTH_MAX) {
      lua.raise(`Found too many nested data structures (${depth + 1}) at character ${this.#at - this.#start}`);
    }
    lua.descend();
    lua.pushTable();
    const end = isObject ? 'T_OBJ_END' : 'T_ARR_END';
    if (this.#next() === end) return;
    for (let index = 1; ; index++) {
      if (isObject) {
        if (this.#token !== 'T_STRING') this.#expected('object key string');
        if (this.#next() !== 'T_COLON') this.#expected('colon');
        this.#next();
      }
      this.#value(depth + 1);
      if (isObject) lua.c.lua_rawset(lua.state, -3);
      else lua.c.lua_rawseti(lua.state, -2, index);
      if (this.#next() === end) return;
      if (this.#token !== 'T_COMMA') this.#expected(`comma or ${isObject ? 'object' : 'array'} end`);
      this.#next();
    }
  }

  #next(): string {
    const { memory, meter } = this.#lua;
    let at = this.#at;
    while (IS_SPACE[memory[at]]) at++;
    meter.spend(TOKEN_STEPS + at - this.#at);
    this.#tokenAt = at;
    this.#at = at + 1;
    this.#token =
      memory[at] === QUOTE ? this.#string() : (PUNCTUATION_BY_BYTE[memory[at]] ?? this.#integer() ?? this.#word());
    return this.#token;
  }

  /** The commonest numbers, read without making a string. */
  #integer(): string | undefined {
    const { memory } = this.#lua;
    let at = this.#tokenAt;
    let value = 0;
    while (IS_DIGIT[memory[at]] && at - this.#tokenAt < EXACT_DIGITS) value = 10 * value + memory[at++] - ZERO;
    if (at === this.#tokenAt || IS_WORD[memory[at]]) return undefined;
    this.#at = at;
    this.#lua.pushNumber(value);
    return 'T_NUMBER';
  }

  #word(): string {
    const lua = this.#lua;
    const start = this.#tokenAt;
    let end = start;
    while (end - start < NUMERAL_LENGTH_MAX && IS_WORD[lua.memory[end]]) end++;
    lua.meter.spend(TOKEN_STEPS + end - start);
    const word = lua.memory.toString('latin1', start, end);
    const found = (NUMERAL.exec(word) ?? /^(?:true|false|null)/.exec(word))?.[0];
    if (found === undefined) return /^[-+]/.test(word) ? 'invalid number' : 'invalid token';
    this.#at = start + found.length;
    if (found === 'null') {
      lua.c.lua_pushlightuserdata(lua.state, 0);
      return 'T_NULL';
    }
    if (found === 'true' || found === 'false') {
      lua.pushBoolean(found === 'true');
      return 'T_BOOLEAN';
    }
    let value = Number(found);
    if (Number.isNaN(value)) {
      lua.pushText(found);
      value = lua.number(-1);
      lua.pop();
    }
    lua.pushNumber(value);
    return 'T_NUMBER';
  }

  /** Passes the bytes that stand for themselves, and gives the next. */
  #skipPlain(): number {
    const { memory, meter } = this.#lua;
    let at = this.#at;
    while (memory[at] !== QUOTE && memory[at] !== BACKSLASH && memory[at] !== 0) at++;
    meter.spend(TOKEN_STEPS + at - this.#at);
    this.#at = at;
    return memory[at];
  }

  #string(): string {
    const lua = this.#lua;
    let from = this.#at;
    let byte = this.#skipPlain();
    if (byte === QUOTE) {
      lua.c.lua_pushlstring(lua.state, from, this.#at++ - from);
      return 'T_STRING';
    }
    const output = new StringBuilder(lua);
    let fault: string | undefined;
    for (; ; from = this.#at, byte = this.#skipPlain()) {
      output.addMemory(from, this.#at);
      if (byte === QUOTE) break;
      fault = byte === 0 ? 'unexpected end of string' : this.#escape(output);
      if (fault) break;
    }
    if (fault) this.#tokenAt = this.#at;
    else output.push();
    output.free();
    this.#at++;
    return fault ?? 'T_STRING';
  }

  /** Gives what is wrong with it, if anything. */
  #escape(output: StringBuilder): string | undefined {
    const { memory } = this.#lua;
    const letter = String.fromCharCode(memory[this.#at + 1]);
    if (letter !== 'u') {
      if (!UNESCAPED[letter]) return 'invalid escape code';
      output.addText(UNESCAPED[letter]);
      this.#at += 2;
      return undefined;
    }
    const text = memory.toString('latin1', this.#at, this.#at + 12);
    const match = /^\\u(?:([dD][89abAB]\p{AHex}{2})\\u([dD][c-fC-F]\p{AHex}{2})|(?![dD][89a-fA-F])(\p{AHex}{4}))/u.exec(
      text,
    );
    if (!match) return 'invalid unicode escape code';
    const units = match.slice(1).flatMap((digits) => (digits ? [Number.parseInt(digits, 16)] : []));
    for (const byte of Buffer.from(String.fromCharCode(...units))) output.addByte(byte);
    this.#at += match[0].length;
    return undefined;
  }
}
