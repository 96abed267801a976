import { createHash } from 'node:crypto';
import { Failure, type Reply } from '../reply.js';
import { type Extractor, lineAt, pushError, pushReply } from './convert.js';
import type { Machine } from './machine.js';
import { STRING } from './wasm.js';

const BAD_ARGUMENTS = 'ERR wrong number or type of arguments';

/** Pushes the table `redis`. */
export function pushRedis(lua: Machine, extractor: Extractor, call: (words: Buffer[]) => Reply): void {
  function fail(message: string): never {
    pushError(lua, `ERR ${message}`);
    return lua.raiseTop();
  }

  /** Pushes the reply, and tells whether it is an error. */
  function command(): boolean {
    const words = extractor.words();
    lua.c.lua_settop(lua.state, 0);
    if (!words) pushError(lua, 'ERR Lua redis lib command arguments must be strings or integers');
    else if (words.length === 0) pushError(lua, 'ERR Please specify at least one argument for this redis lib call');
    else {
      const reply = call(words);
      // A short command can be slow, as on a large hash.
      lua.meter.lap();
      pushReply(lua, reply);
      return reply instanceof Failure;
    }
    return true;
  }

  const hasOneString = (): boolean => lua.top() === 1 && lua.type(1) === STRING;

  lua.pushTable();
  lua.define({
    call: () => (command() ? lua.raiseTop() : 1),
    pcall() {
      command();
      return 1;
    },
    error_reply() {
      pushError(lua, hasOneString() ? lineAt(lua, 1).replace(/^-/, '') : BAD_ARGUMENTS);
      return 1;
    },
    status_reply() {
      if (hasOneString()) {
        lua.pushTable(0, 1);
        lua.c.lua_insert(lua.state, 1);
        lua.setField('ok');
      } else pushError(lua, BAD_ARGUMENTS);
      return 1;
    },
    sha1hex() {
      if (lua.top() !== 1) fail('wrong number of arguments');
      const bytes = lua.c.lua_isstring(lua.state, 1) ? lua.view(1) : Buffer.alloc(0);
      lua.meter.spendBytes(8 * bytes.length + 4096);
      lua.pushText(createHash('sha1').update(bytes).digest('hex'));
      return 1;
    },
    // It writes nothing: a script may run more than once for one command, and the log is the operator's.
    log() {
      if (lua.top() < 2) fail('redis.log() requires two arguments or more.');
      if (!lua.c.lua_isnumber(lua.state, 1)) fail('First argument must be a number (log level).');
      if (![0, 1, 2, 3].includes(Math.trunc(lua.number(1)))) fail('Invalid debug level.');
      return 0;
    },
    setresp() {
      if (lua.top() !== 1) fail('redis.setresp() requires one argument.');
      const version = Math.trunc(lua.number(1));
      if (version === 3) fail('redis.setresp(3) is not supported: scripts get their replies in RESP2');
      if (version !== 2) fail('RESP version must be 2 or 3.');
      return 0;
    },
    replicate_commands() {
      lua.pushBoolean(true);
      return 1;
    },
    set_repl() {
      // So Redis 7.0 words it.
      if (lua.top() !== 1) fail('redis.set_repl() requires two arguments.');
      if (lua.number(1) & ~3) fail('Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.');
      return 0;
    },
    breakpoint() {
      lua.pushBoolean(false);
      return 1;
    },
    debug: () => 0,
    acl_check_cmd: () => fail('redis.acl_check_cmd() is not supported'),
    ...{ LOG_DEBUG: 0, LOG_VERBOSE: 1, LOG_NOTICE: 2, LOG_WARNING: 3 },
    ...{ REPL_NONE: 0, REPL_AOF: 1, REPL_SLAVE: 2, REPL_REPLICA: 2, REPL_ALL: 3 },
    ...{ REDIS_VERSION: '7.0.15', REDIS_VERSION_NUM: 0x07_00_0f },
  });
}
