// Preloaded into a node: its store throws half-way through the write of one key.
import { Values } from '../../dist/src/store/values.js';

const { put } = Values.prototype;
Values.prototype.put = function (id, ...rest) {
  if (id.endsWith('poison')) throw new Error('a record is missing from the index');
  return put.call(this, id, ...rest);
};
