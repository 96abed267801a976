// Lua's C code has 32-bit integers here and 64-bit ones in Redis. This mends the functions in which that shows.
import type { Machine } from './machine.js';
import { NUMBER, STRING } from './wasm.js';

const INT32_MAX = 2 ** 31 - 1;
const UINT64_MAX = 2n ** 64n - 1n;
const RADIXES: Record<string, number> = { d: 10, i: 10, u: 10, o: 8, x: 16, X: 16 };
const CONVERSION = /%([-+ #0]{0,5})(\d{0,2})(?:\.(\d{0,2}))?(.?)/gs;
const FORMAT_LENGTH_MAX = 1 << 20;
/** Ample for 64 bits in base 2. */
const NUMERAL_LENGTH_MAX = 256;

/** C's cast on x86-64, where whatever does not fit becomes the least integer. */
export function toInt64(value: number): bigint {
  return Math.abs(value) < 2 ** 63 ? BigInt(Math.trunc(value)) : -(2n ** 63n);
}

function formatInteger(
  value: number,
  flags: string,
  width: number,
  precision: string | undefined,
  kind: string,
): string {
  const isSigned = kind === 'd' || kind === 'i';
  let integer = toInt64(value);
  if (!isSigned) integer = value >= 2 ** 63 ? BigInt(value < 2 ** 64 ? value : 0) : BigInt.asUintN(64, integer);
  let digits = (integer < 0n ? -integer : integer).toString(RADIXES[kind]).padStart(Number(precision ?? 0), '0');
  if (integer === 0n && Number(precision) === 0) digits = '';
  let prefix = '';
  if (integer < 0n) prefix = '-';
  else if (isSigned) prefix = ['+', ' '].find((sign) => flags.includes(sign)) ?? '';
  else if (flags.includes('#') && kind === 'o') digits = digits.replace(/^0?/, '0');
  else if (flags.includes('#') && kind !== 'u' && integer !== 0n) prefix = '0x';
  if (flags.includes('0') && !flags.includes('-') && precision === undefined) {
    digits = digits.padStart(width - prefix.length, '0');
  }
  const text = kind === 'X' ? (prefix + digits).toUpperCase() : prefix + digits;
  return flags.includes('-') ? text.padEnd(width) : text.padStart(width);
}

/** Formats the integers that C would get wrong, and leaves `%s` in their place. */
function formatWideIntegers(lua: Machine): void {
  const { c, state } = lua;
  const isWide = (index: number): boolean => {
    const value = lua.number(index);
    return !(value > -1 && value <= INT32_MAX);
  };
  const top = lua.top();
  let argument = 2;
  while (argument <= top && !isWide(argument)) argument++;
  if (argument > top || lua.type(1) !== STRING) return;
  if (lua.length(1) > FORMAT_LENGTH_MAX) lua.raiseAbout(1, 'format is too long');

  const format = lua.text(1, FORMAT_LENGTH_MAX);
  let [mended, copied] = ['', 0];
  argument = 1;
  for (const { 0: whole, 1: flags, 2: width, 3: precision, 4: kind, index } of format.matchAll(CONVERSION)) {
    lua.meter.spend(50);
    if (whole === '%%') continue;
    if (++argument > top) break;
    if (!(kind in RADIXES) || !isWide(argument)) continue;
    lua.pushText(formatInteger(lua.number(argument), flags, Number(width), precision, kind));
    c.lua_replace(state, argument);
    mended += `${format.slice(copied, index)}%s`;
    copied = index + whole.length;
  }
  lua.pushText(mended + format.slice(copied));
  c.lua_replace(state, 1);
}

/** Each takes its library from the top of the stack. */
export function mendString(lua: Machine): void {
  lua.override('format', (format) => {
    formatWideIntegers(lua);
    return format();
  });
  // A position past 2^31 would turn negative, as in `s:sub(1, 9999999999)`.
  for (const name of ['sub', 'byte']) {
    lua.override(name, (original) => {
      for (let argument = 2; argument <= 3; argument++) {
        const position = lua.number(argument);
        if (position <= INT32_MAX || position >= 2 ** 63) continue;
        lua.pushNumber(INT32_MAX);
        lua.c.lua_replace(lua.state, argument);
      }
      return original();
    });
  }
}

export function mendBase(lua: Machine): void {
  lua.override('tonumber', (tonumber) => {
    const radix = lua.top() < 2 ? 0 : Math.trunc(lua.number(2));
    tonumber();
    if (radix === 0 || radix === 10 || lua.type(-1) !== NUMBER || lua.length(1) > NUMERAL_LENGTH_MAX) return 1;
    // C has found it well formed.
    const numeral = lua.text(1, NUMERAL_LENGTH_MAX).trim();
    const [, sign, digits] = (radix === 16 ? /^([-+]?)(?:0x)?(\w*)/i : /^([-+]?)(\w*)/).exec(numeral) as string[];
    let value = 0n;
    for (const digit of digits) value = value * BigInt(radix) + BigInt(Number.parseInt(digit, radix));
    lua.meter.spend(20 * digits.length);
    lua.pushNumber(Number(value > UINT64_MAX ? UINT64_MAX : BigInt.asUintN(64, sign === '-' ? -value : value)));
    return 1;
  });
}

/** Above every state of the generator. */
const UNSEEDED = 1n << 48n;

/** Redis's generator, `lrand48`. Its state is in Lua's memory, so no run inherits another's seed. */
export function mendMath(lua: Machine): void {
  const stateAddress = lua.allocate(8);
  const store = (value: bigint): unknown => lua.memory.writeBigUInt64LE(BigInt.asUintN(48, value), stateAddress);
  const seed = (value: number): unknown => store((BigInt(value) << 16n) | 0x330en);
  const checkInt = (argument: number): number => Number(BigInt.asIntN(32, toInt64(lua.checkNumber(argument))));
  lua.memory.writeBigUInt64LE(UNSEEDED, stateAddress);
  lua.define({
    randomseed() {
      seed(checkInt(1));
      return 0;
    },
    random() {
      if (lua.memory.readBigUInt64LE(stateAddress) === UNSEEDED) store(BigInt(Math.floor(Math.random() * 2 ** 48)));
      store(lua.memory.readBigUInt64LE(stateAddress) * 0x5deece66dn + 0xbn);
      lua.meter.spend(50);
      const fraction = (Number(lua.memory.readBigUInt64LE(stateAddress) >> 17n) % INT32_MAX) / INT32_MAX;
      const count = lua.top();
      if (count > 2) lua.raise('wrong number of arguments');
      if (count === 0) lua.pushNumber(fraction);
      else {
        const [least, most] = count === 1 ? [1, checkInt(1)] : [checkInt(1), checkInt(2)];
        if (least > most) lua.raiseAbout(count, 'interval is empty');
        lua.pushNumber(Math.floor(fraction * (most - least + 1)) + least);
      }
      return 1;
    },
  });
}
