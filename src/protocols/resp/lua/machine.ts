import { noteGarbage } from '../../../base/garbage.js';
import { Failure } from '../reply.js';
import { AbortScript } from './abort.js';
import { MESSAGE_SHARE } from './limits.js';
import { LAP_STEPS, type Meter } from './meter.js';
import { type Exports, functionPointer, instantiate, type Module, REFILL, REGISTRY, STRING } from './wasm.js';

const PAGE_BYTES = 65_536;
const SCRATCH_BYTES = 1024;
/** Below this, a loop copies faster than a call into Node.js. */
export const SHORT_BYTES = 48;
/** What C's `longjmp` throws. Any other exception passes every `pcall`. */
export const LONG_JUMP = Symbol('longjmp');

/** A function for Lua to call. It finds its arguments on the stack, and gives the number of results that it pushed. */
export type HostFunction = () => number;

/**
 * One Lua state in a memory of its own. `reset` puts that memory back as it was at `save`, byte for byte, so a run
 * leaves nothing behind and may be abandoned at any point. Text has one character for each byte.
 */
export class Machine {
  readonly c: Exports;
  /** The `lua_State`. Without coroutines there is only one. */
  readonly state: number;
  /** The most that a reply or a command may take. */
  readonly messageBytesMax: number;
  /** The whole memory. Any allocation may replace it. */
  memory: Buffer;
  #words: Uint32Array;
  readonly #memoryBytesMax: number;
  /** The memory holds C's static data, then its stack, which grows down, and then the heap. */
  readonly #staticEnd: number;
  readonly #heapStart: number;
  /** The index in `#words` at which `sbrk` keeps the end of the heap. */
  readonly #heapEndWord: number;
  readonly #scratch: number;
  #savedStatic = new Uint8Array();
  #savedHeap = new Uint8Array();
  #isSaved = false;

  constructor(
    module: Module,
    readonly meter: Meter,
    memoryBytesMax: number,
  ) {
    this.#memoryBytesMax = memoryBytesMax;
    this.messageBytesMax = memoryBytesMax * MESSAGE_SHARE;
    const c = instantiate(module, {
      [REFILL]: () => {
        if (this.#isSaved) meter.lap();
        return LAP_STEPS;
      },
      invoke_vii: (pointer, first, second) => this.#catchLongJump(pointer, first, second),
      _emscripten_throw_longjmp: () => {
        throw LONG_JUMP;
      },
      emscripten_memcpy_js: (target, source, length) => {
        this.memory.copyWithin(target, source, source + length);
        if (this.#isSaved) meter.spendBytes(length);
      },
      emscripten_resize_heap: (end) => this.#growTo(end >>> 0),
      environ_sizes_get: () => 1,
    });
    this.c = c;
    this.memory = Buffer.from(c.memory.buffer);
    this.#words = new Uint32Array(c.memory.buffer);
    c.emscripten_stack_init();
    this.#staticEnd = c.emscripten_stack_get_end();
    this.#heapStart = c.emscripten_stack_get_base();
    // The variable is not exported, but while the heap is empty it is the only one with this value.
    this.#heapEndWord = this.#words.indexOf(this.#heapStart);
    c.__wasm_call_ctors();
    this.#scratch = c.malloc(SCRATCH_BYTES);
    this.state = c.luaL_newstate();
  }

  /** The most that the heap has held since the last reset. */
  get heapBytes(): number {
    return this.#words[this.#heapEndWord] - this.#heapStart;
  }

  save(): void {
    this.#savedStatic = new Uint8Array(this.memory.subarray(0, this.#staticEnd));
    this.#savedHeap = new Uint8Array(this.memory.subarray(this.#heapStart, this.#heapStart + this.heapBytes));
    this.#isSaved = true;
  }

  reset(): void {
    const start = this.#heapStart;
    // No script can read freed memory, but one tenant's values should not be a bug in Lua away from the next tenant.
    this.#words.fill(0, (start + this.#savedHeap.length) / 4, (start + this.heapBytes) / 4);
    this.memory.set(this.#savedStatic);
    this.memory.set(this.#savedHeap, start);
    this.c.stackRestore(start);
  }

  #catchLongJump(pointer: number, first: number, second: number): void {
    const stack = this.c.stackSave();
    try {
      this.c.__indirect_function_table.get(pointer)(first, second);
    } catch (error) {
      if (error !== LONG_JUMP) throw error;
      this.c.stackRestore(stack);
      this.c.setThrew(1, 0);
      this.meter.spend(LAP_STEPS / 10);
    }
  }

  #growTo(end: number): number {
    const endMax = this.#heapStart + this.#memoryBytesMax;
    if (end > endMax) this.outOfMemory();
    // Pages cost nothing until they are touched, so one step will do.
    this.c.memory.grow(Math.ceil((endMax - this.memory.length) / PAGE_BYTES));
    this.memory = Buffer.from(this.c.memory.buffer);
    this.#words = new Uint32Array(this.c.memory.buffer);
    return 1;
  }

  outOfMemory(): never {
    const mebibytes = Math.round(this.#memoryBytesMax / 2 ** 20);
    throw new AbortScript(new Failure(`ERR Script needed more than ${mebibytes} MiB of memory and was stopped`));
  }

  /** Like C's `realloc`. What is not freed lasts until the reset. */
  allocate(bytes: number, old = 0): number {
    return this.c.realloc(old, bytes) || this.outOfMemory();
  }

  top(): number {
    return this.c.lua_gettop(this.state);
  }

  pop(count = 1): void {
    this.c.lua_settop(this.state, -count - 1);
  }

  type(index: number): number {
    return this.c.lua_type(this.state, index);
  }

  /** Makes room on the stack for one more level of a nested value. */
  descend(): void {
    if (!this.c.lua_checkstack(this.state, 4)) this.raise('stack overflow');
  }

  number(index: number): number {
    return this.c.lua_tonumber(this.state, index);
  }

  /** Where a string starts in `memory`. A number becomes a string in place. */
  address(index: number): number {
    return this.c.lua_tolstring(this.state, index, 0);
  }

  length(index: number): number {
    return this.c.lua_objlen(this.state, index);
  }

  /** A string's bytes, until the next allocation. */
  view(index: number): Buffer {
    const start = this.address(index);
    return this.memory.subarray(start, start + this.length(index));
  }

  /** A copy of a string's bytes. */
  bytes(index: number): Buffer {
    const start = this.address(index);
    const length = this.length(index);
    const { memory } = this;
    const copy = Buffer.allocUnsafe(length);
    if (length < SHORT_BYTES) for (let at = 0; at < length; at++) copy[at] = memory[start + at];
    else memory.copy(copy, 0, start, start + length);
    noteGarbage(length);
    this.meter.spendBytes(length);
    return copy;
  }

  /** Cut at `lengthMax`, so that a script cannot fill JavaScript's heap. */
  text(index: number, lengthMax: number): string {
    const start = this.address(index);
    const length = Math.min(this.length(index), lengthMax);
    this.meter.spendBytes(length);
    return this.memory.toString('latin1', start, start + length);
  }

  pushNumber(value: number): void {
    this.c.lua_pushnumber(this.state, value);
  }

  pushBoolean(value: boolean): void {
    this.c.lua_pushboolean(this.state, value ? 1 : 0);
  }

  pushBytes(bytes: Uint8Array): void {
    const start = this.#borrow(bytes.length);
    this.memory.set(bytes, start);
    this.#pushBorrowed(start, bytes.length);
  }

  pushText(text: string): void {
    const { length } = text;
    const start = this.#borrow(length);
    const { memory } = this;
    if (length < SHORT_BYTES) for (let at = 0; at < length; at++) memory[start + at] = text.charCodeAt(at);
    else memory.write(text, start, 'latin1');
    this.#pushBorrowed(start, length);
  }

  #borrow(bytes: number): number {
    return bytes <= SCRATCH_BYTES ? this.#scratch : this.allocate(bytes);
  }

  #pushBorrowed(start: number, length: number): void {
    this.c.lua_pushlstring(this.state, start, length);
    if (start !== this.#scratch) this.c.free(start);
  }

  pushTable(items = 0, fields = 0): void {
    this.c.lua_createtable(this.state, items, fields);
  }

  /** Only before `save`. It takes `upvalues` values from the stack. */
  pushFunction(f: HostFunction, upvalues = 0): void {
    this.c.lua_pushcclosure(this.state, functionPointer(this.c, f), upvalues);
  }

  /** Pushes a field of the table on top, ignoring its metatable, and gives the field's type. */
  pushField(name: string): number {
    this.pushText(name);
    this.c.lua_rawget(this.state, -2);
    return this.type(-1);
  }

  /** Pops a value into a field of the table below it. */
  setField(name: string): void {
    this.pushText(name);
    this.c.lua_insert(this.state, -2);
    this.c.lua_rawset(this.state, -3);
  }

  /** Adds to the table on top. */
  define(fields: Record<string, HostFunction | number | string>): void {
    for (const [name, value] of Object.entries(fields)) {
      if (typeof value === 'function') this.pushFunction(value);
      else if (typeof value === 'number') this.pushNumber(value);
      else this.pushText(value);
      this.setField(name);
    }
  }

  /**
   * Replaces a C function of the table on top. `original` runs in the frame of its replacement, so it finds the same
   * arguments and words its errors as ever.
   */
  override(name: string, replacement: (original: HostFunction) => number): void {
    this.pushField(name);
    const f = this.c.__indirect_function_table.get(this.c.lua_tocfunction(this.state, -1));
    const original = (): number => f(this.state);
    const upvalues = this.c.lua_getupvalue(this.state, -1, 1) ? 1 : 0;
    this.pushFunction(() => replacement(original), upvalues);
    this.c.lua_replace(this.state, -2);
    this.setField(name);
  }

  /** Pops a value into the registry, for `pushKept`. */
  keep(): number {
    return this.c.luaL_ref(this.state, REGISTRY);
  }

  pushKept(reference: number): void {
    this.c.lua_rawgeti(this.state, REGISTRY, reference);
  }

  /** Pushes a function and gives true, or pushes the compiler's error. It takes bytecode too, and does not check it. */
  load(chunk: Uint8Array, name: string): boolean {
    const start = this.allocate(chunk.length + name.length + 1);
    this.memory.set(chunk, start);
    this.memory.write(`${name}\0`, start + chunk.length, 'latin1');
    const status = this.c.luaL_loadbuffer(this.state, start, chunk.length, start + chunk.length);
    this.c.free(start);
    return status === 0;
  }

  checkNumber(argument: number): number {
    return this.c.luaL_checknumber(this.state, argument);
  }

  checkString(argument: number): void {
    if (this.type(argument) !== STRING) this.c.luaL_checklstring(this.state, argument, 0);
  }

  /** Raises the value on top as a Lua error. */
  raiseTop(): never {
    return this.c.lua_error(this.state) as never;
  }

  /** Raises a message that starts with the script's position. */
  raise(message: string): never {
    this.c.lua_settop(this.state, 0);
    this.c.luaL_where(this.state, 1);
    this.pushText(message);
    this.c.lua_concat(this.state, 2);
    return this.raiseTop();
  }

  raiseAbout(argument: number, message: string): never {
    this.pushText(message);
    return this.c.luaL_argerror(this.state, argument, this.address(-1)) as never;
  }
}
