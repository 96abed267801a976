import { JsonDecoder } from './json-decoder.js';
import { JsonEncoder } from './json-encoder.js';
import { LONG_JUMP, type Machine } from './machine.js';
import { StringBuilder } from './string-builder.js';

const UNSUPPORTED = [
  ...['new', 'encode_sparse_array', 'encode_max_depth', 'decode_max_depth', 'encode_number_precision'],
  ...['encode_keep_buffer', 'encode_invalid_numbers', 'decode_invalid_numbers'],
];

/** Pushes the table `cjson`. */
export function pushCjson(lua: Machine): void {
  function checkOneArgument(): void {
    if (lua.top() !== 1) lua.raiseAbout(1, 'expected 1 argument');
  }

  lua.pushTable();
  lua.define({
    encode() {
      checkOneArgument();
      const output = new StringBuilder(lua);
      try {
        new JsonEncoder(lua, output).value();
        output.push();
      } catch (error) {
        // After any other exception, the heap may be half changed.
        if (error === LONG_JUMP) output.free();
        throw error;
      }
      output.free();
      return 1;
    },
    decode() {
      checkOneArgument();
      lua.checkString(1);
      const start = lua.address(1);
      if (lua.length(1) >= 2 && !(lua.memory[start] && lua.memory[start + 1])) {
        lua.raise('JSON parser does not support UTF-16 or UTF-32');
      }
      new JsonDecoder(lua, start).document();
      return 1;
    },
    _NAME: 'cjson',
    _VERSION: '2.1.0',
  });
  for (const name of UNSUPPORTED)
    lua.define({ [name]: () => lua.raise(`'cjson.${name}' is not supported in scripts`) });
  lua.c.lua_pushlightuserdata(lua.state, 0);
  lua.setField('null');
}
