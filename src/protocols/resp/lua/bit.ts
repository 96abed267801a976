// LuaBitOp, as Redis has it.
import type { HostFunction, Machine } from './machine.js';

/** Adding this rounds a number to an integer in the low bits, ties to even. */
const ROUNDER = 2 ** 52 + 2 ** 51;
const float = new DataView(new ArrayBuffer(8));

/** Pushes the table `bit`. */
export function pushBit(lua: Machine): void {
  function bits(argument: number): number {
    float.setFloat64(0, lua.checkNumber(argument) + ROUNDER);
    return float.getInt32(4);
  }
  function result(value: number): number {
    lua.pushNumber(value | 0);
    return 1;
  }
  const fold =
    (combine: (left: number, right: number) => number): HostFunction =>
    () => {
      let value = bits(1);
      for (let argument = lua.top(); argument > 1; argument--) value = combine(value, bits(argument));
      return result(value);
    };
  const shift =
    (move: (value: number, count: number) => number): HostFunction =>
    () =>
      result(move(bits(1), bits(2) & 31));

  lua.pushTable();
  lua.define({
    tobit: () => result(bits(1)),
    bnot: () => result(~bits(1)),
    band: fold((left, right) => left & right),
    bor: fold((left, right) => left | right),
    bxor: fold((left, right) => left ^ right),
    lshift: shift((value, count) => value << count),
    rshift: shift((value, count) => value >>> count),
    arshift: shift((value, count) => value >> count),
    rol: shift((value, count) => (value << count) | (value >>> (32 - count))),
    ror: shift((value, count) => (value >>> count) | (value << (32 - count))),
    bswap() {
      float.setInt32(0, bits(1));
      return result(float.getInt32(0, true));
    },
    tohex() {
      const all = (bits(1) >>> 0).toString(16).padStart(8, '0');
      const count = lua.top() < 2 ? 8 : bits(2);
      const digits = all.slice(8 - Math.min(8, Math.abs(count)));
      lua.pushText(count < 0 ? digits.toUpperCase() : digits);
      return 1;
    },
  });
}
