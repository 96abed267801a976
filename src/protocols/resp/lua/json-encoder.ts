import { JSON_DEPTH_MAX } from './limits.js';
import type { Machine } from './machine.js';
import type { StringBuilder } from './string-builder.js';
import { BOOLEAN, LIGHT_USERDATA, NIL, NUMBER, STRING, TABLE } from './wasm.js';

const VALUE_STEPS = 30;
const SCAN_BYTES = 16_384;
/** An array may have holes if it is this short, or at least half full. */
const SPARSE_LENGTH_MAX = 10;
const TYPE_NAMES = ['nil', 'boolean', 'userdata', 'number', 'string', 'table', 'function'];

const ESCAPES = Array.from({ length: 256 }, (_, byte): string => {
  if (byte === 0x2f) return '\\/';
  if (byte === 0x7f) return '\\u007f';
  const escaped = JSON.stringify(String.fromCharCode(byte)).slice(1, -1);
  return escaped.length > 1 ? escaped : '';
});

/** `cjson.encode`, with its default settings. */
export class JsonEncoder {
  readonly #lua: Machine;
  readonly #output: StringBuilder;

  constructor(lua: Machine, output: StringBuilder) {
    this.#lua = lua;
    this.#output = output;
  }

  /** Writes the value on top, and pops it. */
  value(depth = 0): void {
    const lua = this.#lua;
    const type = lua.type(-1);
    lua.meter.spend(VALUE_STEPS);
    if (type === STRING) this.#string(-1);
    else if (type === NUMBER) this.#number(lua.number(-1));
    else if (type === BOOLEAN) this.#output.addText(lua.c.lua_toboolean(lua.state, -1) ? 'true' : 'false');
    else if (type === NIL || type === LIGHT_USERDATA) this.#output.addText('null');
    else if (type === TABLE) this.#table(depth + 1);
    else this.#refuse(type, 'type not supported');
    lua.pop();
  }

  #refuse(type: number, reason: string): never {
    return this.#lua.raise(`Cannot serialise ${TYPE_NAMES[type]}: ${reason}`);
  }

  #number(value: number): void {
    if (!Number.isFinite(value)) this.#refuse(NUMBER, 'must not be NaN or Inf');
    // It keeps 14 digits. C's formatting is slow here, so it gets only exponents, -0 and what may be a tie.
    const rounded = Number.isInteger(value) ? value : Number(value.toPrecision(14));
    const isPlain = Object.is(value, 0) || (Math.abs(rounded) >= 1e-4 && Math.abs(rounded) < 1e14);
    if (isPlain && (rounded === value || Number(value.toPrecision(15)) !== value)) {
      this.#output.addText(String(rounded));
      return;
    }
    this.#lua.pushNumber(value);
    const start = this.#lua.address(-1);
    this.#output.addMemory(start, start + this.#lua.length(-1));
    this.#lua.pop();
  }

  #string(index: number): void {
    const lua = this.#lua;
    const output = this.#output;
    let copied = lua.address(index);
    const end = copied + lua.length(index);
    output.addText('"');
    for (let at = copied; at < end; ) {
      const from = at;
      const stop = Math.min(end, at + SCAN_BYTES);
      const { memory } = lua;
      while (at < stop && ESCAPES[memory[at]] === '') at++;
      lua.meter.spend(5 + at - from);
      if (at === stop) continue;
      const escaped = ESCAPES[memory[at]];
      output.addMemory(copied, at);
      output.addText(escaped);
      copied = ++at;
    }
    output.addMemory(copied, end);
    output.addText('"');
  }

  /** Zero unless all its keys are positive integers. */
  #arrayLength(): number {
    const lua = this.#lua;
    let [length, items] = [0, 0];
    for (lua.c.lua_pushnil(lua.state); lua.c.lua_next(lua.state, -2); lua.pop()) {
      const key = lua.type(-2) === NUMBER ? lua.number(-2) : 0;
      if (key < 1 || !Number.isInteger(key)) {
        lua.pop(2);
        return 0;
      }
      length = Math.max(length, key);
      items++;
    }
    if (length > 2 * items && length > SPARSE_LENGTH_MAX) this.#refuse(TABLE, 'excessively sparse array');
    return length;
  }

  #table(depth: number): void {
    const lua = this.#lua;
    const { c, state } = lua;
    const output = this.#output;
    if (depth > JSON_DEPTH_MAX) lua.raise(`Cannot serialise, excessive nesting (${depth})`);
    lua.descend();
    const length = this.#arrayLength();
    if (length > 0) {
      for (let index = 1; index <= length; index++) {
        output.addText(index === 1 ? '[' : ',');
        c.lua_rawgeti(state, -1, index);
        this.value(depth);
      }
      output.addText(']');
      return;
    }
    output.addText('{');
    c.lua_pushnil(state);
    for (let separator = ''; c.lua_next(state, -2); separator = ',') {
      output.addText(separator);
      const type = lua.type(-2);
      if (type === STRING) this.#string(-2);
      else if (type === NUMBER) {
        output.addText('"');
        this.#number(lua.number(-2));
        output.addText('"');
      } else this.#refuse(type, 'table key must be a number or string');
      output.addText(':');
      this.value(depth);
    }
    output.addText('}');
  }
}
