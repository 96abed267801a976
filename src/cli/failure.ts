export const EXIT_MISS = 1;
export const EXIT_ERROR = 2;

/** A command could not do its job. The message is all that the user needs to see. */
export class Failure extends Error {
  constructor(
    message: string,
    readonly exitCode = EXIT_ERROR,
  ) {
    super(message);
  }
}

/** Another try may succeed. */
export class PassingFailure extends Failure {}
