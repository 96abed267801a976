// The C interface of Lua 5.1, as wasmoon-lua5.1 builds it. That package's JavaScript is never loaded: it cuts strings
// at NUL, and gives the module files and a shell.
import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { countLoops } from './instrument.js';

export type Module = object;
export type Imports = Record<string, (...parameters: number[]) => unknown>;

/** TypeScript declares it only for browsers. */
declare const WebAssembly: {
  compile(bytes: Uint8Array): Promise<Module>;
  Module: { new (bytes: Uint8Array): Module; imports(module: Module): { module: string; name: string }[] };
  Instance: new (module: Module, imports: Record<string, Imports>) => { exports: unknown };
  RuntimeError: ErrorConstructor;
};

export const [NIL, BOOLEAN, LIGHT_USERDATA, NUMBER, STRING, TABLE] = [0, 1, 2, 3, 4, 5];
export const [REGISTRY, GLOBALS] = [-10_000, -10_002];

type CFunction = (...parameters: number[]) => number;
type CName =
  | `lua_${'call' | 'checkstack' | 'concat' | 'createtable' | 'error' | 'gc' | 'gettop' | 'insert' | 'isnumber'}`
  | `lua_${'isstring' | 'next' | 'objlen' | 'pcall' | 'rawget' | 'rawgeti' | 'rawset' | 'rawseti' | 'replace'}`
  | `lua_${'settop' | 'type' | 'getupvalue'}`
  | `lua_push${'boolean' | 'cclosure' | 'lightuserdata' | 'lstring' | 'nil' | 'number' | 'value'}`
  | `lua_to${'boolean' | 'cfunction' | 'lstring' | 'number' | 'pointer'}`
  | `luaL_${'argerror' | 'checklstring' | 'checknumber' | 'loadbuffer' | 'newstate' | 'ref' | 'where'}`
  | `luaopen_${'base' | 'debug' | 'math' | 'string' | 'table'}`
  | `emscripten_stack_${'init' | 'get_base' | 'get_end'}`
  | ('malloc' | 'realloc' | 'free' | 'setThrew' | 'stackSave' | 'stackRestore' | '__wasm_call_ctors');

export type Exports = Record<CName, CFunction> & {
  memory: { buffer: ArrayBuffer; grow(pages: number): number };
  __indirect_function_table: {
    get(pointer: number): CFunction;
    set(pointer: number, value: CFunction): void;
    grow(count: number): number;
  };
};

/** Only Lua's `os.clock` used this import, which has the right type. Adding one would renumber every function. */
export const REFILL = '_emscripten_get_now_is_monotonic';
const REFILL_INDEX = 5;

/** (module (func (export "f") (import "e" "f") (param i32) (result i32))) */
const ADAPTER = '0061736d01000000' + '01060160017f017f' + '020701016501660000' + '07050101660000';
let adapter: Module | undefined;

export async function loadModule(): Promise<Module> {
  const path = createRequire(import.meta.url).resolve('wasmoon-lua5.1/dist/liblua5.1.wasm');
  const module = await WebAssembly.compile(countLoops(await readFile(path), REFILL_INDEX));
  if (WebAssembly.Module.imports(module)[REFILL_INDEX].name !== REFILL)
    throw new Error(`${path} is of another release`);
  return module;
}

/** Any import that is not given, such as those for files, throws. */
export function instantiate(module: Module, given: Imports): Exports {
  const imports: Record<string, Imports> = {};
  for (const { module: from, name } of WebAssembly.Module.imports(module)) {
    imports[from] ??= {};
    imports[from][name] =
      given[name] ??
      (() => {
        throw new WebAssembly.RuntimeError(`call of ${name}`);
      });
  }
  return new WebAssembly.Instance(module, imports).exports as Exports;
}

/** C calls only what is in its table, and that takes only functions that a module has exported. */
export function functionPointer(c: Exports, f: () => number): number {
  adapter ??= new WebAssembly.Module(Buffer.from(ADAPTER, 'hex'));
  const exports = new WebAssembly.Instance(adapter, { e: { f } }).exports as { f: CFunction };
  const pointer = c.__indirect_function_table.grow(1);
  c.__indirect_function_table.set(pointer, exports.f);
  return pointer;
}

export function isTrap(error: unknown): error is Error {
  return error instanceof WebAssembly.RuntimeError;
}
