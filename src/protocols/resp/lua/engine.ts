// Lua 5.1 as Redis 7.0 runs it.
import { LRUCache } from 'lru-cache';
import { noteGarbage } from '../../../base/garbage.js';
import { Failure, type Reply } from '../reply.js';
import { AbortScript } from './abort.js';
import { COMPILED_BYTES_MAX, HEAP_IDLE_MS, HEAP_KEPT_BYTES_MAX, memoryBytesFor } from './limits.js';
import { type Clocks, Meter, SYSTEM_CLOCKS } from './meter.js';
import { Sandbox } from './sandbox.js';
import { readShebang } from './shebang.js';
import { loadModule, type Module } from './wasm.js';

export interface Script {
  sha: string;
  source: Uint8Array;
}

export interface Invocation {
  tenant: string;
  script: Script;
  keys: readonly Uint8Array[];
  args: readonly Uint8Array[];
  /**
   * Runs a command, and may keep its words. `mayWrite` is false if the script's shebang has the flag `no-writes`.
   * Throwing `AbortScript` ends the script with that failure; any other exception comes out of `run`.
   */
  call(words: Buffer[], mayWrite: boolean): Reply;
}

export interface Outcome {
  reply: Reply;
  /** It was stopped midway, by a limit or by `call`, rather than by an error of its own. */
  isAborted: boolean;
}

export interface LuaEngine {
  compile(tenant: string, script: Script): Failure | undefined;
  /** It compiles the script if need be, and has no effect but through `call`. */
  run(invocation: Invocation): Outcome;
}

export interface LuaOptions {
  /** Above 4 MiB, it raises the memory that a script may use. */
  valueBytesMax?: number;
  clocks?: Clocks;
  /** The heap has grown to this size, or has been given back. */
  onHeapBytes?(bytes: number): void;
}

interface Compiled {
  bytecode: Uint8Array;
  mayWrite: boolean;
}

const ENTRY_BYTES = 512;

function failureIn(error: unknown): Failure {
  if (error instanceof AbortScript) return error.failure;
  throw error;
}

export class Engine implements LuaEngine {
  readonly #newSandbox: () => Sandbox;
  readonly #compiled = new LRUCache<string, Compiled>({
    maxSize: COMPILED_BYTES_MAX,
    sizeCalculation: ({ bytecode }, key) => bytecode.length + key.length + ENTRY_BYTES,
  });
  readonly #onHeapBytes: LuaOptions['onHeapBytes'];
  #sandbox: Sandbox | undefined;
  #heapBytes = 0;
  #idleTimer: NodeJS.Timeout | undefined;

  constructor(module: Module, { valueBytesMax = 0, clocks = SYSTEM_CLOCKS, onHeapBytes }: LuaOptions) {
    this.#onHeapBytes = onHeapBytes;
    const meter = new Meter(clocks);
    this.#newSandbox = () => new Sandbox(module, meter, memoryBytesFor(valueBytesMax));
    this.#sandbox = this.#newSandbox();
  }

  /** What it holds between runs. */
  get usage(): { heapBytes: number; compiledBytes: number } {
    return { heapBytes: this.#heapBytes, compiledBytes: this.#compiled.calculatedSize };
  }

  compile(tenant: string, script: Script): Failure | undefined {
    try {
      const compiled = this.#compile(tenant, script);
      return compiled instanceof Failure ? compiled : undefined;
    } catch (error) {
      return failureIn(error);
    }
  }

  run(invocation: Invocation): Outcome {
    const { tenant, script, keys, args } = invocation;
    try {
      const compiled = this.#compile(tenant, script);
      if (compiled instanceof Failure) return { reply: compiled, isAborted: false };
      const { bytecode, mayWrite } = compiled;
      const call = (words: Buffer[]): Reply => invocation.call(words, mayWrite);
      const reply = this.#use((sandbox) => sandbox.run({ sha: script.sha, bytecode, keys, args, call }));
      return { reply, isAborted: false };
    } catch (error) {
      return { reply: failureIn(error), isAborted: true };
    }
  }

  #compile(tenant: string, { sha, source }: Script): Compiled | Failure {
    // SHA-1 collisions can be made, so tenants do not share even this.
    const key = `${sha} ${tenant}`;
    const known = this.#compiled.get(key);
    if (known) return known;
    const body = readShebang(source);
    if (body instanceof Failure) return body;
    const bytecode = this.#use((sandbox) => sandbox.compile(body.code));
    if (bytecode instanceof Failure) return bytecode;
    noteGarbage(source.length + bytecode.length);
    const compiled = { bytecode, mayWrite: body.mayWrite };
    this.#compiled.set(key, compiled);
    return compiled;
  }

  #use<T>(work: (sandbox: Sandbox) => T): T {
    this.#sandbox ??= this.#newSandbox();
    const sandbox = this.#sandbox;
    try {
      return work(sandbox);
    } finally {
      if (sandbox.heapBytes > this.#heapBytes) this.#setHeapBytes(sandbox.heapBytes);
      if (sandbox.heapBytes > Math.max(HEAP_KEPT_BYTES_MAX, this.#heapBytes / 2)) {
        clearTimeout(this.#idleTimer);
        this.#idleTimer = setTimeout(() => this.#dropSandbox(), HEAP_IDLE_MS).unref();
      }
    }
  }

  /** A memory never shrinks. Dropping one after each large run would pile them up faster than V8 frees them. */
  #dropSandbox(): void {
    this.#sandbox = undefined;
    noteGarbage(this.#heapBytes);
    this.#setHeapBytes(0);
  }

  #setHeapBytes(bytes: number): void {
    this.#heapBytes = bytes;
    this.#onHeapBytes?.(bytes);
  }
}

export async function loadLua(options: LuaOptions = {}): Promise<Engine> {
  return new Engine(await loadModule(), options);
}
