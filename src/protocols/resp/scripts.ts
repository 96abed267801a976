import { createHash } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { LRUCache } from 'lru-cache';
import { DATABASE_COUNT } from '../../base/ids.js';
import { PromisedRead } from '../../kv/found.js';
import { NO_TAGS } from '../../kv/metadata.js';
import { inDatabase, type Keyspace } from '../../kv/rules.js';
import { keysOf, type Values } from '../../kv/service.js';
import type { Found } from '../../kv/types.js';
import { CommandError } from './failures.js';
import type { Invocation, LuaEngine, LuaOptions, Outcome, Script } from './lua/engine.js';
import { Failure } from './reply.js';

export const SCRIPT_BYTES_MAX = 64 * 1024;
const KEPT_BYTES_MAX = 1024 * 1024;
/** A node looks a script up again after this, which keeps it from being evicted and lets a flush reach every node. */
const KEPT_MS = 500;
/** A tenant's scripts may use this share of the node's time, and this much at a stretch. */
const TIME_SHARE = 0.5;
const STRETCH_MS = 25;
/** No run is charged more. One that took longer was held up by a pause of this process. */
const CHARGE_MS_MAX = 100;
/** A transaction cannot stop to wait, so its scripts may overdraw the share by this much. */
const DEBT_MS_MAX = 200;
const TENANTS_MAX = 1024;
const OUT_OF_TIME = new Failure('ERR the scripts of this transaction took too long; this one was not run');

const scriptKeyspace = (tenant: string): Keyspace => inDatabase({ tenant }, DATABASE_COUNT);

export const shaOf = (source: Uint8Array): string => createHash('sha1').update(source).digest('hex');

/** Lua scripts. They are entries of a database that callers cannot pick, so every node finds them. */
export class Scripts {
  private engine: LuaEngine | undefined;
  private loading: Promise<LuaEngine> | undefined;
  /** By tenant and digest. */
  private readonly kept = new LRUCache<string, Script>({
    maxSize: KEPT_BYTES_MAX,
    sizeCalculation: ({ source }) => source.length + 256,
    ttl: KEPT_MS,
    ttlResolution: 0,
  });
  /** By tenant, the moment at which the time that its scripts took is back within `TIME_SHARE`. */
  private readonly paidAtMs = new LRUCache<string, number>({ max: TENANTS_MAX });

  constructor(
    private readonly values: Values,
    private readonly luaOptions: LuaOptions,
  ) {}

  /** Gives a promise only if this node has not seen the script lately. */
  find(tenant: string, sha: string): Script | Promise<Script | undefined> {
    return this.kept.get(`${tenant}\0${sha}`) ?? this.fetch(tenant, sha);
  }

  /** Checks the script, and unless `isShared` is false, makes it known to every node. Fails with a `CommandError`. */
  load(tenant: string, source: Uint8Array, isShared: boolean): Script | Promise<Script> {
    if (source.length > SCRIPT_BYTES_MAX)
      throw new CommandError(`ERR a script may have at most ${SCRIPT_BYTES_MAX} bytes`);
    const sha = shaOf(source);
    const known = this.kept.get(`${tenant}\0${sha}`);
    if (known) return known;
    return !isShared && this.engine
      ? this.compiled(this.engine, tenant, { sha, source })
      : this.store(tenant, { sha, source }, isShared);
  }

  async flush(tenant: string): Promise<void> {
    await this.values.purgeAll(scriptKeyspace(tenant));
    await sleep(KEPT_MS * 1.1);
  }

  /** How long the tenant's next script should wait, so that slow scripts cannot take the node from everyone else. */
  waitMsOf(tenant: string): number {
    return Math.max(0, (this.paidAtMs.get(tenant) ?? 0) - performance.now() - STRETCH_MS / TIME_SHARE);
  }

  /** The script came from `find` or `load`. */
  run(invocation: Invocation): Outcome {
    const { tenant } = invocation;
    if (this.waitMsOf(tenant) * TIME_SHARE > DEBT_MS_MAX) return { reply: OUT_OF_TIME, isAborted: true };
    return this.charging(tenant, () => (this.engine as LuaEngine).run(invocation));
  }

  private charging<Result>(tenant: string, act: () => Result): Result {
    const startMs = performance.now();
    try {
      return act();
    } finally {
      const usedMs = Math.min(performance.now() - startMs, CHARGE_MS_MAX);
      this.paidAtMs.set(tenant, Math.max(startMs, this.paidAtMs.get(tenant) ?? 0) + usedMs / TIME_SHARE);
    }
  }

  private compiled(engine: LuaEngine, tenant: string, script: Script): Script {
    const failure = this.charging(tenant, () => engine.compile(tenant, script));
    if (failure) throw new CommandError(failure.text);
    return script;
  }

  private async fetch(tenant: string, sha: string): Promise<Script | undefined> {
    await this.loadEngine();
    const askedAtMs = performance.now();
    const keys = keysOf(scriptKeyspace(tenant));
    keys.addText(sha);
    const found = await new Promise<Found | undefined>((resolve, reject) =>
      this.values.readMany(keys, 'again', 'quorum', new PromisedRead(resolve, reject)),
    );
    return found?.value && this.keep(tenant, { sha, source: found.value }, askedAtMs);
  }

  private async store(tenant: string, script: Script, isShared: boolean): Promise<Script> {
    this.compiled(await this.loadEngine(), tenant, script);
    const known = isShared ? await this.fetch(tenant, script.sha) : script;
    // A draining node takes no writes, and can still run a script that only reads.
    if (known || this.values.draining) return known ?? script;
    const askedAtMs = performance.now();
    const write = { key: script.sha, value: script.source, ttlMs: 0, tags: NO_TAGS };
    await new Promise<void>((resolve, reject) => {
      const sink = { written() {}, fail: (_: number, error: Error) => reject(error), done: resolve };
      this.values.writeMany(scriptKeyspace(tenant), [write], 'quorum', sink);
    });
    return this.keep(tenant, script, askedAtMs);
  }

  private keep(tenant: string, { sha, source }: Script, askedAtMs: number): Script {
    // A slice would keep alive the whole buffer that it arrived in.
    const script = { sha, source: Uint8Array.from(source) };
    this.kept.set(`${tenant}\0${sha}`, script, { start: askedAtMs });
    return script;
  }

  private async loadEngine(): Promise<LuaEngine> {
    this.loading ??= import('./lua/engine.js').then(({ loadLua }) => loadLua(this.luaOptions));
    this.engine ??= await this.loading;
    return this.engine;
  }
}
