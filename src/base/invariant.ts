/** A state that the code rules out has come about, so nothing that this node holds can be trusted any more. */
export class InvariantError extends Error {}

/**
 * Ends the process, which logs what nothing has handled. The error is raised twice: thrown, to stop the caller, and
 * as a rejection that nobody holds, so that no `catch` further up can hide it.
 */
export function broken(what: string, cause?: unknown): never {
  if (cause instanceof InvariantError) throw cause;
  const error = new InvariantError(cause instanceof Error ? `${what}: ${cause.message}` : what, { cause });
  void Promise.reject(error);
  throw error;
}

export function invariant(condition: unknown, whatWentWrong: string): asserts condition {
  if (!condition) broken(whatWentWrong);
}
