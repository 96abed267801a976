// What a script can see. Redis patches Lua to make tables read-only; here each is an empty proxy for the real one.
// That serves only to give the same errors. It is the machine's reset that keeps runs apart.
import { invariant } from '../../../base/invariant.js';
import type { Reply } from '../reply.js';
import { pushBit } from './bit.js';
import { pushCjson } from './cjson.js';
import { Extractor, lineAt } from './convert.js';
import type { Machine } from './machine.js';
import { mendBase, mendMath, mendString } from './numbers.js';
import { pushRedis } from './redis-library.js';
import { GLOBALS, TABLE } from './wasm.js';

const READ_ONLY = 'Attempt to modify a readonly table';
/** Redis has these, so a script that uses one is told more than that it does not exist. */
const UNSUPPORTED = 'cmsgpack struct coroutine load loadstring getfenv setfenv collectgarbage gcinfo'.split(' ');
const REMOVED = [...UNSUPPORTED, 'debug', 'dofile', 'loadfile', 'newproxy', 'print'];

const PRELUDE = `
local host = ...
local globals, getinfo, dump = _G, debug.getinfo, string.dump
local setmetatable, tostring, type = setmetatable, tostring, type

local function readOnly(real)
  local proxy = setmetatable({}, { __index = real, __newindex = host.refuseWrite, __metatable = false })
  host.register(proxy, real)
  return proxy
end

local function locate(problem)
  local frame = getinfo(2, 'Sl')
  if frame and frame.what == 'C' then frame = getinfo(3, 'Sl') end
  if type(problem) ~= 'table' then problem = { err = 'ERR ' .. tostring(problem) } end
  if frame then problem.source, problem.line = frame.source, frame.currentline end
  return problem
end

string.dump = nil
for name in ('${REMOVED.join(' ')}'):gmatch('%S+') do globals[name] = nil end
for name, value in pairs(globals) do
  if type(value) == 'table' then globals[name] = readOnly(value) end
end
setmetatable(globals, { __index = host.refuseRead })
return _G, globals, locate, dump
`;

/** References for `pushKept`, but for the extractor. */
export interface Globals {
  /** The real table, which takes KEYS and ARGV. */
  table: number;
  /** An error handler, which makes any error a table with `err`, `source` and `line`. */
  locate: number;
  dump: number;
  extractor: Extractor;
}

/** The functions that ignore metatables must see through a proxy. The globals are on top. */
function mendRawAccess(lua: Machine, realTables: Map<number, number>): void {
  const { c, state } = lua;
  const realTable = (): number | undefined => realTables.get(c.lua_topointer(state, 1));
  for (const name of ['pairs', 'next', 'rawget']) {
    lua.override(name, (read) => {
      const real = realTable();
      if (real === undefined) return read();
      lua.pushKept(real);
      c.lua_replace(state, 1);
      return read();
    });
  }
  for (const name of ['rawset', 'setmetatable']) {
    lua.override(name, (write) => {
      if (realTable() === undefined) return write();
      lua.pushText(READ_ONLY);
      return lua.raiseTop();
    });
  }
}

/** Redis's `pcall` gives the text of an error table, as scripts from before its version 7 expect. */
function mendPcall(lua: Machine): void {
  const { c, state } = lua;
  lua.override('pcall', (pcall) => {
    const results = pcall();
    if (c.lua_toboolean(state, 1) || lua.type(2) !== TABLE) return results;
    lua.pushField('err');
    if (c.lua_isstring(state, -1)) c.lua_replace(state, 2);
    else lua.pop();
    return results;
  });
}

export function openGlobals(lua: Machine, call: (words: Buffer[]) => Reply): Globals {
  const { c, state } = lua;
  const realTables = new Map<number, number>();
  // They expect to be called by Lua, whose frame gives them an environment.
  for (const open of [c.luaopen_base, c.luaopen_table, c.luaopen_string, c.luaopen_math, c.luaopen_debug]) {
    lua.pushFunction(() => open(state));
    c.lua_call(state, 0, 0);
  }

  invariant(lua.load(Buffer.from(PRELUDE), '@prelude'), 'the Lua prelude does not compile');
  lua.pushTable();
  lua.define({
    refuseWrite: () => lua.raise(READ_ONLY),
    refuseRead() {
      if (!c.lua_isstring(state, 2)) lua.raise('Second argument to luaProtectedTableError must be a string or number');
      const name = lineAt(lua, 2);
      if (UNSUPPORTED.includes(name)) lua.raise(`'${name}' is not supported in scripts`);
      return lua.raise(`Script attempted to access nonexistent global variable '${name}'`);
    },
    register() {
      realTables.set(c.lua_topointer(state, 1), lua.keep());
      return 0;
    },
  });

  c.lua_pushvalue(state, GLOBALS);
  lua.pushField('string');
  lua.pushField('format');
  const extractor = new Extractor(lua, lua.keep());
  mendString(lua);
  lua.pop();
  lua.pushField('math');
  mendMath(lua);
  lua.pop();
  mendBase(lua);
  mendPcall(lua);
  mendRawAccess(lua, realTables);
  pushRedis(lua, extractor, call);
  lua.setField('redis');
  pushCjson(lua);
  lua.setField('cjson');
  pushBit(lua);
  lua.setField('bit');
  lua.pop();

  c.lua_call(state, 1, 4);
  const [dump, locate, table] = [lua.keep(), lua.keep(), lua.keep()];
  c.lua_replace(state, GLOBALS);
  return { table, locate, dump, extractor };
}
