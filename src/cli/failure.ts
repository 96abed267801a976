export const EXIT_MISS = 1;
export const EXIT_ERROR = 2;
/** The codes of a TLS certificate whose authority is unknown. */
export const UNTRUSTED = /^(UNABLE_TO_(VERIFY|GET_ISSUER)|(DEPTH_ZERO_)?SELF_SIGNED)/;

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
