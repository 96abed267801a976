import { type Machine, SHORT_BYTES } from './machine.js';

const FIRST_BYTES = 256;

/** Builds a string in Lua's memory, so that the run's limit covers it. */
export class StringBuilder {
  readonly #lua: Machine;
  #start = 0;
  #length = 0;
  #capacity = 0;

  constructor(lua: Machine) {
    this.#lua = lua;
  }

  addByte(byte: number): void {
    const at = this.#extend(1);
    this.#lua.memory[at] = byte;
  }

  /** For a few characters. */
  addText(text: string): void {
    const at = this.#extend(text.length);
    for (let index = 0; index < text.length; index++) this.#lua.memory[at + index] = text.charCodeAt(index);
  }

  addMemory(start: number, end: number): void {
    const at = this.#extend(end - start);
    const { memory } = this.#lua;
    if (end - start >= SHORT_BYTES) memory.copyWithin(at, start, end);
    else for (let from = start; from < end; from++) memory[at + from - start] = memory[from];
  }

  push(): void {
    this.#lua.c.lua_pushlstring(this.#lua.state, this.#start, this.#length);
  }

  free(): void {
    this.#lua.c.free(this.#start);
  }

  #extend(bytes: number): number {
    this.#length += bytes;
    if (this.#length > this.#capacity) {
      this.#capacity = Math.max(FIRST_BYTES, this.#length + (this.#length >>> 2));
      this.#start = this.#lua.allocate(this.#capacity, this.#start);
    }
    return this.#start + this.#length - bytes;
  }
}
