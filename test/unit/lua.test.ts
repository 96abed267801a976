// Limits and isolation. test/external/lua.test.ts compares the language with Redis's.
import { afterEach, beforeAll, beforeEach, describe, expect, test, vi } from 'vitest';
import { AbortScript } from '../../src/protocols/resp/lua/abort.js';
import { Engine, type Invocation, loadLua } from '../../src/protocols/resp/lua/engine.js';
import * as limits from '../../src/protocols/resp/lua/limits.js';
import { Machine } from '../../src/protocols/resp/lua/machine.js';
import { Meter } from '../../src/protocols/resp/lua/meter.js';
import { loadModule, type Module } from '../../src/protocols/resp/lua/wasm.js';
import { Failure, NO_ARRAY, OK, Pairs, type Reply, Verbatim } from '../../src/protocols/resp/reply.js';
import { bytesOf, inResp2, scriptOf } from '../support/lua.js';

const MIB = 1 << 20;
const PAGE_BYTES = 1 << 16;
const VALUE = Buffer.alloc(4 * MIB, 'a');
const TOO_SLOW = 'ERR Script ran for more than 50 ms and was stopped';
const TOO_BIG = 'ERR Script needed more than 32 MiB of memory and was stopped';

/** Time stands still, unless a test moves it or makes each look at it take a while. */
const time = { wallMs: 0, cpuMs: 0, lookMs: 0 };
const clocks = {
  wallMs() {
    pass(time.lookMs);
    return time.wallMs;
  },
  cpuMs: () => time.cpuMs,
};
function pass(wallMs: number, cpuMs = wallMs): null {
  time.wallMs += wallMs;
  time.cpuMs += cpuMs;
  return null;
}

let module: Module;
let lua: Engine;

const run = (source: string, more: Partial<Invocation> = {}, engine = lua) =>
  engine.run({ tenant: 'a', script: scriptOf(source), keys: [], args: [], call: () => OK, ...more });

function answer(source: string, more: Partial<Invocation> = {}): string {
  const { reply, isAborted } = run(source, more);
  expect(isAborted, source).toBe(false);
  return reply instanceof Failure ? reply.text : String(reply);
}

function expectAbort(text: string, source: string, more: Partial<Invocation> = {}) {
  const { reply, isAborted } = run(source, more);
  expect([reply instanceof Failure && reply.text, isAborted]).toEqual([text, true]);
  expect(answer('return select(2, pcall(error, "still well"))')).toBe('still well');
}

beforeAll(async () => {
  module = await loadModule();
  lua = new Engine(module, { clocks });
});
beforeEach(() => void Object.assign(time, { wallMs: 0, cpuMs: 0, lookMs: 0 }));
afterEach(() => void vi.useRealTimers());

describe('commands', () => {
  test('any bytes pass both ways, and the words are the caller’s to keep', () => {
    const all = Buffer.from(Array.from({ length: 2048 }, (_, byte) => byte));
    const kept: Buffer[][] = [];
    const call = (words: Buffer[]) => kept.push(words) && words[1];
    const source = 'return {redis.call(KEYS[1], ARGV[1]), redis.call(0.1, 2^53)}';
    const { reply } = run(source, { keys: [bytesOf('\0\xff')], args: [all], call });
    run(source, { keys: [bytesOf('zz')], args: [Buffer.alloc(2048)] });
    expect(reply).toEqual([all, bytesOf('9007199254740992')]);
    expect(kept).toEqual([
      [bytesOf('\0\xff'), all],
      [bytesOf('0.10000000000000001'), bytesOf('9007199254740992')],
    ]);
  });

  test('every kind of reply reaches the script as in RESP2', () => {
    const reply: Reply = [null, NO_ARRAY, 7, 2n ** 62n, 'é', OK, new Verbatim('v'), new Pairs(['f', 1]), []];
    expect(inResp2(run('return redis.call("x")', { call: () => reply }).reply)).toBe(
      inResp2(reply).replace('*-1', '$-1'),
    );
  });

  test('a failure raises in call and is a table in pcall, and neither aborts', () => {
    const call = () => new Failure('WRONGTYPE no');
    const source = '\nredis.call("x")';
    expect(answer(source, { call })).toBe(`WRONGTYPE no script: ${scriptOf(source).sha}, on @user_script:2.`);
    expect(answer('return "got " .. redis.pcall("x").err', { call })).toBe('got WRONGTYPE no');
  });

  test.each([
    'redis.pcall("x")',
    'pcall(redis.call, "x")',
    'xpcall(function() redis.call("x") end, function() redis.call("handler") end)',
    'xpcall(error, function() redis.call("x") end)',
    'pcall(table.sort, {1, 2}, function() redis.call("x") end)',
  ])('an abort passes through %s', (source) => {
    const call = vi.fn(() => {
      throw new AbortScript(new Failure('ERR one key'));
    });
    expectAbort('ERR one key', `${source} redis.call("after")`, { call });
    expect(call).toHaveBeenCalledOnce();
  });

  test('a fault in a command is not blamed on the script', () => {
    const call = (): Reply => call();
    expect(() => run('pcall(redis.call, "x")', { call })).toThrow(RangeError);
    expect(answer('return 1')).toBe('1');
  });

  test('a shebang can forbid writes', () => {
    const call = (_: Buffer[], mayWrite: boolean) => String(mayWrite);
    const shebangs = ['', '#!lua\n', '#!lua flags=allow-oom,no-writes\n'];
    expect(shebangs.map((line) => answer(`${line}return redis.call("x")`, { call })).join()).toBe('true,true,false');
  });

  test('no error or status can break its line, or grow without bound', () => {
    expect(inResp2(run('return {{err = "E\\r\\n+x"}, {ok = "a\\r\\n:1"}}').reply)).toBe('*2\r\n-E  +x\r\n+a  :1\r\n');
    expect(answer('return {err = ARGV[1]}', { args: [VALUE] })).toHaveLength(limits.LINE_BYTES_MAX);
  });

  test('a thrown table without a message is an ordinary error', () => {
    expect(answer('error({})')).toMatch(/^ERR unknown error script: /);
    expect(answer('error(setmetatable({}, {__newindex = error}))')).toMatch(/^ERR /);
  });
});

describe('libraries', () => {
  test('a script sees these globals and no others', () => {
    expect(
      answer('local t = {} for k in pairs(_G) do t[#t + 1] = k end table.sort(t) return table.concat(t, " ")'),
    ).toBe(
      'ARGV KEYS _G _VERSION assert bit cjson error getmetatable ipairs math next pairs pcall rawequal rawget rawset ' +
        'redis select setmetatable string table tonumber tostring type unpack xpcall',
    );
    expect(answer('return type(string.dump) .. type(("").dump)')).toBe('nilnil');
  });

  test.each(['cmsgpack', 'struct', 'loadstring', 'coroutine', 'cjson.encode_max_depth', 'redis.setresp'])(
    '%s is refused by name',
    (name) => expect(answer(`${name}(3)`)).toMatch(new RegExp(`${name}.* is not supported`)),
  );

  test('bytecode is not a script', () => {
    expect(lua.compile('a', scriptOf('\x1bLuaQ\0\x01\x04\x04\x04\x08\0'))?.text).toMatch(/unexpected symbol/);
  });

  test('integers have more than 32 bits', () => {
    expect(answer('return ("%d %x %s"):format(1700000000000, 2^40, tonumber("ffffffffff", 16))')).toBe(
      '1700000000000 10000000000 1099511627775',
    );
  });

  test('cjson and bit', () => {
    const json = '[{"a":null},"\\/\\n",1.5,true]';
    expect(answer('return cjson.encode(cjson.decode(ARGV[1]))', { args: [bytesOf(json)] })).toBe(json);
    expect(answer('return bit.tohex(bit.bor(bit.lshift(1, 31), 10))')).toBe('8000000a');
  });
});

describe('isolation', () => {
  const probe = `return table.concat({
    tostring(rawget(_G, 'left')), tostring(rawget(string, 'left')), tostring(redis.left), tostring(table[1]),
    tostring(getmetatable('').left), ('a'):upper(), #KEYS, #ARGV, tostring({}) }, ' ')`;

  test.each(['left = 1', 'rawset(_G, "left", 1)', 'string.left = 1', 'setmetatable(redis, {__index = {left = 1}})'])(
    '%s is refused',
    (source) => expect(answer(source)).toContain('Attempt to modify a readonly table'),
  );

  test.each([
    'select(2, pairs(_G)).left = 1 select(2, pairs(redis)).left = 1',
    'getmetatable("").left = 1 getmetatable("").__index.left = 1 getmetatable("").__index.upper = nil',
    'setmetatable(select(2, pairs(_G)), {__index = function() return 1 end}).tostring = nil',
    'table.insert(table, 1) KEYS[1] = 1 ARGV[1] = 1',
  ])('nothing is left of %s', (source) => {
    const fresh = String(run(probe, {}, new Engine(module, { clocks })).reply);
    expect(fresh).toMatch(/^nil nil nil nil nil A 0 0 table: /);
    for (const ending of ['return "done"', 'error({err = "done"})', 'local s = "x" while true do s = s .. s end']) {
      expect(inResp2(run(`${source} ${ending}`).reply)).toMatch(/done|needed more than/);
      expect([answer(probe), answer(probe, { tenant: 'b' })]).toEqual([fresh, fresh]);
    }
  });

  test('random numbers differ from run to run, whatever an earlier run seeded', () => {
    const draw = () => [answer('math.randomseed(5) return math.random(1e9)'), answer('return math.random(1e9)')];
    const draws = [draw(), draw(), draw()];
    expect([0, 1].map((at) => new Set(draws.map((pair) => pair[at])).size)).toEqual([1, 3]);
  });

  test('a tenant never runs what another compiled under the same hash', () => {
    const script = (text: string) => ({ sha: 'collision', source: bytesOf(`return "${text}"`) });
    expect(answer('', { tenant: 'a', script: script('of a') })).toBe('of a');
    expect(answer('', { tenant: 'b', script: script('of b') })).toBe('of b');
  });

  test('a reset wipes what a run put in the heap', () => {
    const machine = new Machine(module, new Meter(clocks), limits.MEMORY_BYTES_MAX);
    machine.save();
    machine.pushText('a secret');
    machine.pushText('a secret'.repeat(50_000));
    expect(machine.memory.includes('a secret')).toBe(true);
    machine.reset();
    expect(machine.memory.includes('a secret')).toBe(false);
  });
});

describe('time', () => {
  test.each([
    'while true do end',
    'local function f() return f() end f()',
    'while true do pcall(function() while true do end end) end',
    'xpcall(error, function() while true do end end)',
    '("a"):rep(200):find("a-a-a-a-a-b")',
    '("a"):rep(40):match(("a?"):rep(40) .. ("a"):rep(40))',
    'ARGV[1]:gsub(".-b", "")',
    'ARGV[1]:find(ARGV[1]:sub(1, 1e6) .. "b", 1, true)',
    'string.rep("", 2^31 - 1)',
    'for i = 1, 10 do table.concat({ARGV[1], ARGV[1]}) end',
    'table.sort({ARGV[1], ARGV[1] .. "b", ARGV[1]})',
    'local t = {} for i = 1, 50 do t = {t, t} end cjson.encode(t)',
    'cjson.encode(ARGV[1])',
    'cjson.decode(ARGV[2])',
    'for i = 1, 100 do redis.sha1hex(ARGV[1]) end',
    'while true do redis.call("x") end',
    'local t = {} for i = 1, 50 do t = {t, t} end return t',
  ])('it stops `%s`', (source) => {
    const args = [VALUE.subarray(0, 2 * MIB), bytesOf(`[${'1,'.repeat(100_000)}1]`)];
    time.lookMs = 1;
    expectAbort(TOO_SLOW, `local _ = 0; ${source}`, { args });
    expect(time.wallMs).toBeLessThan(limits.TIME_MS_MAX + 15);
  });

  test('it stops the compiler', () => {
    time.lookMs = 1;
    expect(lua.compile('a', scriptOf('do local a = 1 end '.repeat(30_000)))?.text).toBe(TOO_SLOW);
  });

  test('the real clocks stop a script', async () => {
    expect(run('while true do end', {}, await loadLua())).toEqual({ reply: new Failure(TOO_SLOW), isAborted: true });
  });

  const commands = (count: number) => `for i = 1, ${count} do redis.call("x") end return "done"`;

  test('a script has all of its time, and no more', () => {
    expect(answer(commands(50), { call: () => pass(1) })).toBe('done');
    expectAbort(TOO_SLOW, commands(51), { call: () => pass(1) });
  });

  test('time in which the process did not run does not count', () => {
    expect(answer(commands(100), { call: () => pass(1000, 0.1) })).toBe('done');
  });

  test('nor does the CPU time of other threads', () => {
    expect(answer(commands(100), { call: () => pass(0.4, 4) })).toBe('done');
  });

  test('a script outlives four long garbage collections, but cannot send slow commands for ever', () => {
    expect(answer(commands(4), { call: () => pass(500) })).toBe('done');
    expectAbort(TOO_SLOW, commands(5), { call: () => pass(500) });
  });
});

describe('memory', () => {
  test('a script can join and return values of the default size', () => {
    const call = ([name, value]: Buffer[]) => (String(name) === 'get' ? VALUE : value.length);
    const source = 'local old = redis.call("get") return {old, redis.call("set", old .. ARGV[1])}';
    const [old, length] = run(source, { args: [VALUE], call }).reply as [Buffer, number];
    expect([old.equals(VALUE), length]).toEqual([true, 8 * MIB]);
  });

  test('garbage does not count', () => {
    expect(answer('for i = 1, 20 do local _ = redis.call("get") .. i end return 1', { call: () => VALUE })).toBe('1');
    expect(answer('for i = 1, 12 do pcall(cjson.encode, {ARGV[1], type}) end return 1', { args: [VALUE] })).toBe('1');
  });

  test('a larger limit on values raises that on scripts', () => {
    const args = [Buffer.alloc(20 * MIB)];
    expectAbort(TOO_BIG, 'return #ARGV[1]', { args });
    const roomy = new Engine(module, { clocks, valueBytesMax: 20 * MIB });
    expect(run('return #ARGV[1]', { args }, roomy).reply).toBe(20 * MIB);
  });

  test.each([
    'local s = "x" while true do s = s .. s end',
    'local t = {} for i = 1, 1e9 do t[i] = i end',
    'local t = {} while true do pcall(function() t[#t + 1] = ARGV[1] .. #t end) end',
    'local t = {} for i = 1, 20 do t[i] = ARGV[1] end cjson.encode(t)',
    `local s = ARGV[1] .. ARGV[1] .. ARGV[1]:sub(2^20) return s${' .. s'.repeat(190)}`,
  ])('it stops script %#', (source) => {
    expectAbort(TOO_BIG, source, { args: [VALUE] });
    expect(lua.usage.heapBytes).toBeLessThan(limits.MEMORY_BYTES_MAX + PAGE_BYTES);
  });

  test('one string cannot be sent out many times over', () => {
    const call = vi.fn();
    const five = 'ARGV[1], '.repeat(5);
    expectAbort("ERR Script's reply is larger than 16 MiB", `return {${five} 1}`, { args: [VALUE] });
    expectAbort("ERR Script's command is larger than 16 MiB", `redis.pcall(${five} 1)`, { args: [VALUE], call });
    expect(call).not.toHaveBeenCalled();
  });

  test('empty items count towards a reply’s size', () => {
    expectAbort("ERR Script's reply is larger than 16 MiB", 'local t = {} for i = 1, 50 do t = {t, t} end return t');
  });

  test('a reply has a greatest depth', () => {
    const nested = (depth: number) => `local t = 7 for i = 1, ${depth} do t = {t} end return t`;
    const tooDeep = "ERR Script's reply is nested more than 128 deep";
    expect(answer(nested(limits.REPLY_DEPTH_MAX))).toBe('7');
    expectAbort(tooDeep, nested(limits.REPLY_DEPTH_MAX + 1));
    expectAbort(tooDeep, 'local t = {} t.map = t return t');
  });

  test('recursion ends in an error', () => {
    const pattern = 'pcall(string.find, ("a"):rep(3e5), ("a?"):rep(3e5))';
    expectAbort('ERR Script overflowed the stack and was stopped', pattern);
    expect(answer('local function f() return 1 + f() end f()')).toContain('stack overflow');
    expect(answer('local function f() ("x"):gsub(".", f) end f()')).toContain('C stack overflow');
    expect(answer('local t = {} t[1] = t cjson.encode(t)')).toContain('excessive nesting');
    expect(answer('cjson.decode(("["):rep(1e5))')).toContain('too many nested');
  });

  test('compiled scripts are bounded, and one that was dropped still runs', () => {
    const source = (index: number) => `return ${index}, "${'x'.repeat(100_000)}"`;
    for (let index = 0; index < 30; index++) expect(lua.compile(`t${index}`, scriptOf(source(index)))).toBeUndefined();
    expect(lua.usage.compiledBytes).toBeGreaterThan(limits.COMPILED_BYTES_MAX / 2);
    expect(lua.usage.compiledBytes).toBeLessThanOrEqual(limits.COMPILED_BYTES_MAX);
    expect(answer(source(0), { tenant: 't0' })).toBe('0');
  });

  test('a heap that grew is given back, though smaller scripts go on', () => {
    vi.useFakeTimers();
    const onHeapBytes = vi.fn();
    const engine = new Engine(module, { clocks, onHeapBytes });
    const lengthOf = (value: Buffer) => run('return #ARGV[1]', { args: [value] }, engine).reply;
    lengthOf(VALUE);
    vi.advanceTimersByTime(limits.HEAP_IDLE_MS - 1);
    lengthOf(VALUE.subarray(0, MIB));
    expect(engine.usage.heapBytes).toBeGreaterThan(4 * MIB);
    vi.advanceTimersByTime(1);
    expect(onHeapBytes).toHaveBeenLastCalledWith(0);
    expect(lengthOf(bytesOf('abc'))).toBe(3);
    expect(engine.usage.heapBytes).toBeLessThan(limits.HEAP_KEPT_BYTES_MAX);
  });
});
