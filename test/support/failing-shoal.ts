// The `shoal` command, with a store that throws half-way through the write of the key that POISON names.
import { Values } from '../../src/store/values.js';

const { POISON } = process.env;
const { put } = Values.prototype;
Values.prototype.put = function (id, ...rest) {
  if (POISON && id.endsWith(POISON)) throw new Error('a record is missing from the index');
  return put.call(this, id, ...rest);
};

await import('../../cmd/shoal.js');
