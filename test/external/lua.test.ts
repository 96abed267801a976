// The Lua engine beside a real Redis: the same script gets the same bytes back.
import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type LuaEngine, loadLua } from '../../src/protocols/resp/lua/engine.js';
import { Failure, OK, Pairs, type Reply, Status } from '../../src/protocols/resp/reply.js';
import { bytesOf, inResp2, scriptOf } from '../support/lua.js';
import { type RedisServer, startRedis } from '../support/redis-server.js';

const END = 'the end of the reply';
const KEY = 'k\0\xff';
const ARGS = ['10', 'a\0b\xfe\r\n', ''];
const SEEDED = { seed: 16, numRuns: 1500 };

let redis: RedisServer;
let socket: Socket;
let lua: LuaEngine;

async function ask(...words: string[]): Promise<string> {
  socket.write(inResp2(words.map(bytesOf)) + inResp2(['ECHO', END]), 'latin1');
  let text = '';
  while (!text.endsWith(inResp2(END))) text += (await once(socket, 'data'))[0];
  return text.slice(0, -inResp2(END).length);
}

/** What Redis answers to the few commands that these scripts send. */
function call([name, ...rest]: Buffer[]): Reply {
  const replies: Record<string, Reply> = {
    echo: rest[0],
    ping: new Status('PONG'),
    set: OK,
    get: null,
    mget: [null, bytesOf('x')],
    strlen: 1,
    hgetall: new Pairs([bytesOf('f'), bytesOf('v')]),
    incr: new Failure('ERR value is not an integer or out of range'),
    hget: new Failure('WRONGTYPE Operation against a key holding the wrong kind of value'),
  };
  return replies[String(name)];
}

async function compare(source: string, args = ARGS) {
  const invocation = { tenant: '', script: scriptOf(source), keys: [bytesOf(KEY)], args: args.map(bytesOf), call };
  const { reply, isAborted } = lua.run(invocation);
  return { ours: isAborted ? 'aborted' : inResp2(reply), theirs: await ask('EVAL', source, '1', KEY, ...args) };
}

async function expectSame(source: string, args: string[]) {
  const { ours, theirs } = await compare(source, args);
  expect(ours).toBe(theirs);
}

beforeAll(async () => {
  [redis, lua] = await Promise.all([startRedis(), loadLua()]);
  socket = connect(redis.port, '127.0.0.1').setEncoding('latin1').setNoDelay();
  await ask('SET', 'text', 'x');
  await ask('HSET', 'hash', 'f', 'v');
});

afterAll(async () => {
  socket?.destroy();
  await redis?.stop();
});

const lines = (text: TemplateStringsArray) => text.raw[0].trim().split(/\n\s*/);

const SCRIPTS: Record<string, string[]> = {
  replies: lines`
    return
    return 1, 2
    return {nil}
    return {true, false, 3.99, -3.99, -0.5, 'a', {1, {2}}, nil, 4}
    return {2^53, 2^53 + 2, -2^63, 2^63, 1e300, 1/0, -1/0, 0/0}
    return {KEYS, ARGV, #ARGV[2], _VERSION}
    return {type, cjson.null, {}}
    return {ok = 'a\r\nb\0c'}
    return {ok = 1}
    return {err = 'a\r\nb\r\n'}
    return {err = '\nx\0y'}
    return {err = '-X y'}
    return {err = ''}
    return {err = '\255\254'}
    return {err = 1, 2}
    return {err = 'E e', ok = 'o', 1}
    return {1, {err = 'E e'}, {ok = 'o'}}
    return {{double = 3.1}, {double = 3}, {double = 1/0}, {double = -1/0}, {double = 1e100}, {double = '1'}}
    return {big_number = '123\r\n4'}
    return {verbatim_string = {format = 'txt', string = 'a\0b'}}
    return {verbatim_string = {format = 'txt'}, 1}
    return {map = {a = 1, b = {2}, [3] = true}}
    return {set = {a = true, b = false}}
    return setmetatable({}, {__index = function() return 'x' end})`,
  commands: lines`
    return {redis.call('echo', KEYS[1]), redis.call('echo', ARGV[2]), redis.call('echo', ARGV[3])}
    return {redis.call('ping'), redis.call('set', 'a', 1).ok, type(redis.call('get', 'none'))}
    return {redis.call('mget', 'none', 'text'), redis.call('hgetall', 'hash'), redis.call('strlen', 'text') / 2 * 4}
    local t = {} for i, n in ipairs{0.1, 1e15, 2^53, 1e17, 1e21, -7, 1/3, 2^-25, 1e-7, 1/0, 0 * -1} do t[i] = redis.call('echo', n) end return t
    return redis.call('incr', 'text')
    redis.call('hget', 'text', 'f') return 1
    return redis.pcall('hget', 'text', 'f')
    return cjson.encode(redis.pcall('incr', 'text'))
    return {pcall(redis.call, 'incr', 'text')}
    return {xpcall(function() redis.call('incr', 'text') end, function(e) return type(e) end)}
    return redis.call()
    return redis.pcall()
    return redis.call('echo', {})
    return redis.pcall('echo', true)
    return redis.call('echo', nil)`,
  'the redis table': lines`
    return redis.error_reply('boom')
    return redis.error_reply('MY own error\r\n')
    return redis.error_reply('-MY own')
    return redis.error_reply('-x')
    return redis.error_reply('')
    return redis.error_reply(' x')
    return redis.error_reply(1)
    return redis.error_reply()
    return redis.status_reply('fine')
    return redis.status_reply('a', 'b')
    return {redis.sha1hex(''), redis.sha1hex(ARGV[2]), redis.sha1hex(12), redis.sha1hex({})}
    return redis.sha1hex()
    return redis.log(redis.LOG_DEBUG, 'a', 1)
    return redis.log(1)
    return redis.log('x', 'y')
    return redis.log(9, 'y')
    return redis.replicate_commands()
    return redis.set_repl(redis.REPL_ALL)
    return redis.set_repl()
    return redis.set_repl(8)
    return redis.setresp(2)
    return redis.setresp(4)
    return redis.setresp()
    return {redis.breakpoint(), redis.debug('x')}
    local t = {} for k, v in pairs(redis) do t[#t + 1] = k .. (type(v) == 'number' and v < 9 and v or '') end table.sort(t) return t
    return redis.nothing()`,
  errors: [
    ...lines`
    error('boom')
    error('boom', 0)
    error('a\r\nb')
    error('a\0b')
    error()
    error(12)
    error(true)
    error({err = 'MY own'})
    error({err = 'word'})
    error(redis.error_reply('MY own'))
    assert(false)
    assert(nil, 'why')
    return 1 + {}
    return ARGV[9] .. 'x'
    return tonumber(ARGV[9]) > 1
    local t = nil; return t.x
    return ('x'):rep()
    return ('x'):find('[')
    return {pcall(error, {err = 'E e'})}
    return {pcall(error, {1})}
    return {pcall(error)}
    return {pcall(function() error('x') end)}
    return {pcall(function() return 1, 2 end)}
    return unpack({}, 1, 1e4)
    table.sort({3, 2, 1}, function() error('in sort') end)
    return ('x'):gsub('.', error)
    local function f() return 1 + f() end return f()
    local function f() return ('x'):gsub('.', f) end return f()
    return +
    return 'open
    x = = 1
    goto a
    return 1 // 2`,
    'local a = 1\n\nlocal function f()\n  error("deep")\nend\nf()',
    '\n\nreturn redis.call("incr",\n"text")',
    '\x1bLuaQ',
    'return 1\0',
    '',
    `return ${'('.repeat(300)}1${')'.repeat(300)}`,
  ],
  globals: lines`
    return nothing
    return os
    return io
    return print
    return debug
    return require
    return dofile
    return newproxy
    return _G[1]
    return _G[{}]
    x = 1
    function f() end
    redis = nil
    KEYS = {}
    KEYS[1] = 'mine' return KEYS
    redis.call = nil
    string.x = 1
    math.pi = 3
    cjson.encode = nil
    bit.x = 1
    _G._G = 1
    rawset(_G, 'x', 1)
    rawset(string, 'len', 1)
    setmetatable(_G, {})
    setmetatable(redis, {})
    return {type(rawget(_G, 'redis')), type(rawget(_G, 'x')), type(next(math)), _G == _G._G}
    local t = setmetatable({}, {__index = {a = 1}}) rawset(t, 'b', 2) return {t.a, rawget(t, 'b'), next(t)}
    return pairs()
    return next({}, 1)
    return rawset(1, 2, 3)`,
  numbers: lines`
    return {tostring(10 / 2), tostring(1e15), tostring(2^53), 1700000000000 .. '', tostring(0.1), tostring(1/0), tostring(-7 % 3)}
    return {tonumber('0x1ffffffff'), tonumber('1e3'), tonumber(' 5 '), tonumber('1700000000000'), tonumber('x')}
    return {tonumber('ffffffffff', 16), tonumber('0xFFFFFFFFFF', 16), tonumber('zzzzzzzz', 36), tonumber(111, 2), tonumber('0x', 36), tonumber('8', 8)}
    return {tostring(tonumber('-1', 16)), tostring(tonumber(('f'):rep(20), 16)), tonumber('12', 10), tonumber('12', nil)}
    return tonumber('1', 99)
    return tonumber()
    return string.format('%d %i %x %X %o %u', 1700000000000, -2^40, 2^40, 2^52 - 1, 2^33, 2^35)
    return string.format('%5s|%%|%d|%.2f|%q|%c|%g|%e', 'a', '99999999999', 2^40, 'a\n\0', 65, 1e20, -1)
    return ('%d %x %d %x %x'):format(2^63, 2^63, 0/0, -1, -0.5)
    return string.format('%d %d', 2^40)
    return string.format('%d %y', 2^40, 1)
    return string.format('%d', 'x')
    return string.format('%100d', 2^40)
    return {('abc'):sub(2, 2^40), ('abc'):sub(2^40), ('abc'):sub(-2^40), ('abc'):sub(1, 1/0), ('abc'):byte(1, 2^33)}
    return {math.floor(2^40 + 0.5), math.ceil(-1.5), math.fmod(2^40 + 3, 7), math.max(1, 2^41), tostring(math.sqrt(2)), tostring(math.pow(2, 0.3))}
    math.randomseed(0) return {math.random(100), math.random(5, 1e9), tostring(math.random())}
    math.randomseed(-12345) return {math.random(1e6), math.random(-5, 5)}
    math.randomseed(1700000000000) return math.random(1e6)
    return math.random(0)
    return math.random(2, 1)
    return math.random(1, 2, 3)`,
  'strings and tables': lines`
    return {ARGV[2]:upper(), ARGV[2]:reverse(), ARGV[2]:byte(1, -1)}
    return {('a=1, b=2'):gsub('(%w+)=(%w+)', '%2=%1')}
    local t = {} for w in ('a:b:c'):gmatch('[^:]+') do t[#t + 1] = w end return t
    return {('f(a(b))'):match('%b()'), ('a.b'):find('.', 1, true)}
    local t = {'b', 'a', 'B', 'a\0b', 'a\0a'} table.sort(t) return t
    local t = {1, 2} table.insert(t, 1, 0) table.remove(t) return {table.concat(t, ','), table.getn(t), table.maxn(t), select('#', unpack(t))}
    local t = {} for k in pairs{alpha = 1, beta = 2, gamma = 3, [10] = 4, [2.5] = 5} do t[#t + 1] = tostring(k) end return t`,
  cjson: lines`
    return cjson.encode({1, 'a', true, false, cjson.null, {}, {a = {b = 0}}, 0.1, 1e14, 1700000000000, 2^53, 1/3, -5})
    return cjson.encode({name = 'x', count = 2, tags = {'a'}, [1] = 1, [2.5] = 2})
    local t = {} for i = 0, 255 do t[i + 1] = string.char(i) end return cjson.encode(table.concat(t))
    return {cjson.encode(nil), cjson.encode({[3] = 1}), cjson.encode({[10] = 1}), cjson.encode({[0] = 1})}
    return cjson.encode({[11] = 1})
    return cjson.encode({[true] = 1})
    return cjson.encode({type})
    return cjson.encode(0/0)
    return cjson.encode({[1/0] = 1, a = 1})
    return cjson.encode()
    return cjson.encode(1, 2)
    local t = {} t[1] = t return cjson.encode(t)
    local v = cjson.decode('{"a": [1, null, 2.5e1], "b": "\\u00e9\\ud83d\\ude00\\u0000\\n\\/"}') return {v.a[2] == cjson.null, v.a[3], v.b}
    return {type(cjson.null), cjson.decode(12), cjson.decode('0x1F'), cjson.decode('+1'), cjson.decode('007'), tostring(cjson.decode('-Infinity'))}
    return #cjson.encode(cjson.decode(('['):rep(1000) .. (']'):rep(1000)))
    return cjson.decode(('['):rep(1001))
    return cjson.decode('')
    return cjson.decode(false)
    return cjson.decode('1\0')
    return cjson.decode()
    return {pcall(cjson.decode, '{bad')}`,
  bit: lines`
    return {bit.tobit(2^32 + 5), bit.tobit(2^31), bit.tobit(1.5), bit.tobit(2.5), bit.tobit(-1.5), bit.tobit('7'), bit.tobit(2^60), bit.bnot(0)}
    return {bit.band(0xff, 0x0f, 6), bit.bor(1, 2, 2^31), bit.bxor(5, 3), bit.band(7), bit.bswap(0x12345678)}
    return {bit.lshift(1, 31), bit.lshift(1, 40), bit.rshift(-1, 0), bit.rshift(-256, 8), bit.arshift(-256, 8), bit.rol(0x12345678, 12), bit.ror(0x12345678, 12), bit.rol(5, 0)}
    return {bit.tohex(255), bit.tohex(-1, -4), bit.tohex(0x1234, 2), bit.tohex(1, 0), bit.tohex(1, 20)}
    return bit.band()
    return bit.bor(1, 'x')
    return bit.lshift(1)`,
  shebangs: [
    '#!lua\nreturn 1',
    '#!lua\r\nerror("line 2")',
    '#!lua flags=no-writes,allow-stale\nreturn 1',
    '#!lua flags=\nreturn 1',
    '#!lua flags=wrong\nreturn 1',
    '#!lua name=x\nreturn 1',
    '#!js\nreturn 1',
    '#!lua',
    ' #!lua\nreturn 1',
    '#x\nreturn 1',
  ],
};

test.each(Object.entries(SCRIPTS))('%s', async (_, sources) => {
  for (const source of sources) {
    const { ours, theirs } = await compare(source);
    expect.soft(ours, source).toBe(theirs);
  }
});

test('SCRIPT LOAD refuses the same scripts', async () => {
  for (const source of ['return +', '#!js\n', '\x1bLua']) {
    expect(inResp2(lua.compile('', scriptOf(source)) ?? OK)).toBe(await ask('SCRIPT', 'LOAD', source));
  }
});

test('random integer formats', async () => {
  const format = fc.stringMatching(/^%[-+ #0]{0,3}([1-9][0-9]?)?(\.[0-9]{0,2})?[diouxX]$/);
  const number = fc.oneof(fc.integer(), fc.maxSafeInteger(), fc.double({ min: -(2 ** 63), max: 2 ** 64, noNaN: true }));
  const source = 'return string.format(ARGV[1], tonumber(ARGV[2]))';
  await fc.assert(
    fc.asyncProperty(format, number, (text, value) => expectSame(source, [text, String(value)])),
    SEEDED,
  );
});

test('random numbers in JSON', async () => {
  const number = fc.oneof(
    fc.double({ noNaN: true }),
    fc.double({ min: -1e15, max: 1e15, noNaN: true }),
    fc.maxSafeNat().map((whole) => (whole % 2e14) / 8),
    fc.tuple(fc.maxSafeNat(), fc.nat(20)).map(([whole, places]) => whole / 10 ** places),
  );
  const source = 'return cjson.encode(cjson.decode(ARGV[1]))';
  const arrays = fc.array(number, { minLength: 10 });
  await fc.assert(
    fc.asyncProperty(arrays, (values) => expectSame(source, [`[${values}]`])),
    SEEDED,
  );
});

test('random JSON, whole and damaged', async () => {
  const pieces = [...'{}[]",:\\ -+.e01x\0\xff', 'true', 'null', 'nan', 'inf', '\\u', '\\u00e9', '\\ud83d', '\\ude00'];
  const damage = fc.array(fc.constantFrom(...pieces), { maxLength: 3 }).map((some) => some.join(''));
  const source = 'return cjson.encode(cjson.decode(ARGV[1]))';
  await fc.assert(
    fc.asyncProperty(fc.json({ maxDepth: 3 }), fc.nat(), damage, (json, position, extra) => {
      const at = position % (json.length + 1);
      return expectSame(source, [json.slice(0, at) + extra + json.slice(at)]);
    }),
    SEEDED,
  );
});
