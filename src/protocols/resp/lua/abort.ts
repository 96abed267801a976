import type { Failure } from '../reply.js';

/** Ends a script at once. Lua's `pcall` does not see it. */
export class AbortScript extends Error {
  constructor(readonly failure: Failure) {
    super(failure.text);
  }
}
