// Between Lua's values and replies, by Redis's rules for a script that speaks RESP2.
import { Failure, NO_ARRAY, Pairs, type Reply, Status, Verbatim } from '../reply.js';
import { AbortScript } from './abort.js';
import { ITEM_BYTES, LINE_BYTES_MAX, REPLY_DEPTH_MAX } from './limits.js';
import type { Machine } from './machine.js';
import { toInt64 } from './numbers.js';
import { BOOLEAN, NIL, NUMBER, STRING, TABLE } from './wasm.js';

const ITEM_STEPS = 30;
const TOO_DEEP = new Failure(`ERR Script's reply is nested more than ${REPLY_DEPTH_MAX} deep`);

/** Pushes `{err = line}`. The first word of an error is its code, so a single word gets one. */
export function pushError(lua: Machine, line: string): void {
  const space = line.indexOf(' ');
  lua.pushTable(0, 1);
  lua.pushText(`${space < 0 ? 'ERR' : line.slice(0, space)} ${trimLineEnds(line.slice(space + 1))}`);
  lua.setField('err');
}

function trimLineEnds(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && '\r\n'.includes(text[start])) start++;
  while (start < end && '\r\n'.includes(text[end - 1])) end--;
  return text.slice(start, end);
}

/** A string as C sees it, which is up to its first NUL. */
export function lineAt(lua: Machine, index: number): string {
  return lua.text(index, LINE_BYTES_MAX).split('\0', 1)[0];
}

const onOneLine = (text: string): string => text.replace(/[\r\n]/g, ' ');

/** A line break would let a script write replies of its own. */
export function errorLine(text: string): Failure {
  return new Failure(onOneLine(trimLineEnds(`-${text}`).slice(1)));
}

export function pushList<T>(lua: Machine, items: readonly T[], push: (lua: Machine, item: T) => void): void {
  lua.descend();
  lua.pushTable(items.length);
  for (let index = 0; index < items.length; index++) {
    lua.meter.spend(ITEM_STEPS);
    push(lua, items[index]);
    lua.c.lua_rawseti(lua.state, -2, index + 1);
  }
}

export function pushReply(lua: Machine, reply: Reply): void {
  if (reply === null || reply === NO_ARRAY) lua.pushBoolean(false);
  else if (typeof reply === 'number' || typeof reply === 'bigint') lua.pushNumber(Number(reply));
  else if (typeof reply === 'string') lua.pushBytes(Buffer.from(reply));
  else if (reply instanceof Uint8Array) lua.pushBytes(reply);
  else if (reply instanceof Verbatim) lua.pushBytes(Buffer.from(reply.text));
  else if (reply instanceof Status) {
    lua.pushTable(0, 1);
    lua.pushText(reply.text);
    lua.setField('ok');
  } else if (reply instanceof Failure) {
    pushError(lua, reply.text);
    lua.pushBoolean(true);
    lua.setField('ignore_error_stats_update');
  } else pushList(lua, reply instanceof Pairs ? reply.items : (reply as readonly Reply[]), pushReply);
}

/** Takes one reply or one command out of Lua. A table can hold one long string many times, so it counts the bytes. */
export class Extractor {
  readonly #lua: Machine;
  readonly #format: number;
  #what = '';
  #bytes = 0;

  /** `format` is a reference to C's `string.format`. */
  constructor(lua: Machine, format: number) {
    this.#lua = lua;
    this.#format = format;
  }

  /** The arguments of the running function, unless one is neither a string nor a number. */
  words(): Buffer[] | undefined {
    this.#begin('command');
    const words: Buffer[] = [];
    for (let index = 1, top = this.#lua.top(); index <= top; index++) {
      const type = this.#lua.type(index);
      this.#count(ITEM_BYTES);
      if (type === STRING) words.push(this.#string(index));
      else if (type === NUMBER) words.push(this.#decimal(this.#lua.number(index)));
      else return undefined;
    }
    return words;
  }

  /** Pops it. */
  reply(): Reply {
    this.#begin('reply');
    return this.#pop(0);
  }

  #begin(what: string): void {
    this.#what = what;
    this.#bytes = 0;
  }

  #count(bytes: number): void {
    this.#lua.meter.spend(ITEM_STEPS);
    this.#bytes += bytes;
    if (this.#bytes <= this.#lua.messageBytesMax) return;
    const mebibytes = Math.round(this.#lua.messageBytesMax / 2 ** 20);
    throw new AbortScript(new Failure(`ERR Script's ${this.#what} is larger than ${mebibytes} MiB`));
  }

  #string(index: number): Buffer {
    this.#count(this.#lua.length(index));
    return this.#lua.bytes(index);
  }

  #line(): string {
    const line = lineAt(this.#lua, -1);
    this.#count(line.length);
    return line;
  }

  /** With 17 significant digits, where Lua's own conversion keeps 14. */
  #decimal(value: number): Buffer {
    if (Number.isSafeInteger(value) && !Object.is(value, -0)) return Buffer.from(String(value), 'latin1');
    const lua = this.#lua;
    lua.descend();
    lua.pushKept(this.#format);
    lua.pushText('%.17g');
    lua.pushNumber(value);
    lua.c.lua_call(lua.state, 2, 1);
    const bytes = lua.bytes(-1);
    lua.pop();
    return bytes;
  }

  #pop(depth: number): Reply {
    const lua = this.#lua;
    const below = lua.top() - 1;
    const type = lua.type(-1);
    this.#count(ITEM_BYTES);
    let reply: Reply = null;
    if (type === STRING) reply = this.#string(-1);
    else if (type === BOOLEAN) reply = lua.c.lua_toboolean(lua.state, -1) ? 1 : null;
    else if (type === TABLE) reply = this.#table(depth + 1);
    else if (type === NUMBER) {
      const value = lua.number(-1);
      reply = Math.abs(value) <= Number.MAX_SAFE_INTEGER ? Math.trunc(value) || 0 : toInt64(value);
    }
    lua.c.lua_settop(lua.state, below);
    return reply;
  }

  /** Leaves the field on top if it has that type. */
  #has(name: string, type: number): boolean {
    if (this.#lua.pushField(name) === type) return true;
    this.#lua.pop();
    return false;
  }

  #table(depth: number): Reply {
    const lua = this.#lua;
    const { c, state } = lua;
    if (depth > REPLY_DEPTH_MAX) throw new AbortScript(TOO_DEEP);
    lua.descend();
    if (this.#has('err', STRING)) return errorLine(this.#line());
    if (this.#has('ok', STRING)) return new Status(onOneLine(this.#line()));
    if (this.#has('double', NUMBER)) return this.#decimal(lua.number(-1));
    if (this.#has('big_number', STRING)) return Buffer.from(onOneLine(this.#line()), 'latin1');
    const table = lua.top();
    if (this.#has('verbatim_string', TABLE) && this.#has('format', STRING)) {
      lua.pop();
      if (this.#has('string', STRING)) return this.#string(-1);
    }
    c.lua_settop(state, table);

    const items: Reply[] = [];
    const isMap = this.#has('map', TABLE);
    if (isMap || this.#has('set', TABLE)) {
      for (c.lua_pushnil(state); c.lua_next(state, -2); ) {
        c.lua_pushvalue(state, -2);
        items.push(this.#pop(depth));
        if (isMap) items.push(this.#pop(depth));
        else lua.pop();
      }
      return isMap ? new Pairs(items) : items;
    }
    for (;;) {
      c.lua_rawgeti(state, -1, items.length + 1);
      if (lua.type(-1) === NIL) return items;
      items.push(this.#pop(depth));
    }
  }
}
