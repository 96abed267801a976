import { invariant } from '../../../base/invariant.js';
import { Failure, type Reply } from '../reply.js';
import { AbortScript } from './abort.js';
import { errorLine, lineAt, pushList } from './convert.js';
import { type Globals, openGlobals } from './globals.js';
import { Machine } from './machine.js';
import type { Meter } from './meter.js';
import { isTrap, type Module, TABLE } from './wasm.js';

const [GC_COLLECT, GC_SET_PAUSE, GC_SET_STEP] = [2, 6, 7];
const NO_MEMORY = 4;
const CHUNK_NAME = '@user_script';
const SPACE = Uint8Array.of(0x20);
const TOO_DEEP = new Failure('ERR Script overflowed the stack and was stopped');

export interface Run {
  sha: string;
  bytecode: Uint8Array;
  keys: readonly Uint8Array[];
  args: readonly Uint8Array[];
  call(words: Buffer[]): Reply;
}

const pushBytes = (lua: Machine, bytes: Uint8Array): void => lua.pushBytes(bytes);

/** Compiles and runs scripts, each from the same saved state. Past a limit, it throws `AbortScript`. */
export class Sandbox {
  /** The heap that the last script needed. */
  heapBytes = 0;
  readonly #lua: Machine;
  readonly #globals: Globals;
  #run: Run | undefined;
  #isInCommand = false;

  constructor(module: Module, meter: Meter, memoryBytesMax: number) {
    const lua = new Machine(module, meter, memoryBytesMax);
    this.#lua = lua;
    this.#globals = openGlobals(lua, (words) => this.#command(words));
    // Lua does not collect when memory runs out, and small steps fall behind a script that handles long strings.
    lua.c.lua_gc(lua.state, GC_SET_STEP, 0);
    lua.c.lua_gc(lua.state, GC_SET_PAUSE, 150);
    lua.c.lua_gc(lua.state, GC_COLLECT, 0);
    lua.save();
  }

  compile(code: Uint8Array): Uint8Array | Failure {
    const lua = this.#lua;
    return this.#isolated(() => {
      lua.pushKept(this.#globals.dump);
      // Lua would take a script that starts with ESC for bytecode, which can reach any memory.
      if (!lua.load(Buffer.concat([SPACE, code]), CHUNK_NAME)) {
        return errorLine(`ERR Error compiling script (new function): ${lineAt(lua, -1)}`);
      }
      lua.c.lua_call(lua.state, 1, 1);
      return new Uint8Array(lua.view(-1));
    });
  }

  run(run: Run): Reply {
    const lua = this.#lua;
    const { table, locate, extractor } = this.#globals;
    return this.#isolated(() => {
      this.#run = run;
      lua.pushKept(table);
      pushList(lua, run.keys, pushBytes);
      lua.setField('KEYS');
      pushList(lua, run.args, pushBytes);
      lua.setField('ARGV');
      lua.pushKept(locate);
      if (!lua.load(run.bytecode, CHUNK_NAME)) return errorLine(`ERR Error loading script: ${lineAt(lua, -1)}`);
      const status = lua.c.lua_pcall(lua.state, 0, 1, -2);
      // `malloc` refuses gigabytes without asking for them.
      if (status === NO_MEMORY) lua.outOfMemory();
      return status === 0 ? extractor.reply() : this.#failure(run.sha);
    });
  }

  #command(words: Buffer[]): Reply {
    // It stays set if the command throws.
    this.#isInCommand = true;
    const reply = (this.#run as Run).call(words);
    this.#isInCommand = false;
    return reply;
  }

  #failure(sha: string): Failure {
    const lua = this.#lua;
    const topText = (): string | undefined => (lua.c.lua_isstring(lua.state, -1) ? lineAt(lua, -1) : undefined);
    if (lua.type(-1) !== TABLE) {
      return errorLine(`ERR Error running script ${sha}, ${topText()?.slice(0, 100) ?? 'execution failure'}`);
    }
    const [text = 'ERR unknown error', source, line] = ['err', 'source', 'line'].map((name) => {
      lua.pushField(name);
      const value = topText();
      lua.pop();
      return value;
    });
    return errorLine(source && line ? `${text} script: ${sha}, on ${source}:${line}.` : text);
  }

  #isolated<T>(work: () => T): T {
    invariant(!this.#isInCommand, 'a script was started from within a script');
    const lua = this.#lua;
    lua.meter.start();
    try {
      return work();
    } catch (error) {
      if (this.#isInCommand) throw error;
      // A long pattern recurses until JavaScript's own stack ends.
      if (error instanceof RangeError && error.message.includes('call stack')) throw new AbortScript(TOO_DEEP);
      if (isTrap(error)) throw new AbortScript(errorLine(`ERR Script crashed the interpreter: ${error.message}`));
      throw error;
    } finally {
      this.#run = undefined;
      this.#isInCommand = false;
      this.heapBytes = lua.heapBytes;
      lua.reset();
    }
  }
}
