// Clients act on an error's first word. They repeat a command, or its whole pipeline, after TRYAGAIN, LOADING,
// READONLY, CLUSTERDOWN and MASTERDOWN, so none of those is ever sent.
import {
  DrainingError,
  ForbiddenError,
  InvalidError,
  OutcomeUnknownError,
  TooLargeError,
  UnavailableError,
} from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { Failure } from './reply.js';

/** Ends a command with an error reply. */
export class CommandError extends Error {
  readonly failure: Failure;

  /** `text` is as in `Failure`. */
  constructor(text: string) {
    super(text);
    this.failure = new Failure(text);
  }
}

/** The node is at fault, and not the caller. */
export class NodeFailure extends Failure {}

// Made once, since a stack costs more than a command.
export const SYNTAX = new CommandError('ERR syntax error');
export const NOT_INTEGER = new CommandError('ERR value is not an integer or out of range');
export const WRONG_TYPE = new CommandError('WRONGTYPE Operation against a key holding the wrong kind of value');
export const COMMAND_TOO_LARGE = new Failure(
  'ERR a command or a transaction is larger than the limit; nothing was changed',
);
export const DRAINING = new NodeFailure('DRAINING this node is leaving, and nothing was changed; connect again');
export const ABANDONED = new NodeFailure(
  'UNAVAILABLE the client may have given this command up while the node was paused; nothing was changed',
);

export function wrongArity(name: string): CommandError {
  return new CommandError(`ERR wrong number of arguments for '${name}' command`);
}

export function valueTooLarge(bytesMax: number): CommandError {
  return new CommandError(`ERR the value is larger than the limit of ${bytesMax} bytes; nothing was changed`);
}

export function replyTooLarge(bytesMax: number): Failure {
  return new Failure(`ERR the reply would be larger than the limit of ${bytesMax} bytes; ask for less at a time`);
}

export function outcomeUnknown(cause: string): NodeFailure {
  return new NodeFailure(`UNKNOWN the outcome is unknown, so this may have taken effect: ${cause}`);
}

/** Text with one character for each of its bytes. */
export function asBytes(text: string): string {
  return Buffer.from(text).toString('latin1');
}

/** What the caller is told about any error. An unexpected one is logged, and its message stays in the log. */
export function failureOf(error: unknown, log: Log): Failure {
  if (error instanceof CommandError) return error.failure;
  if (error instanceof InvalidError) return new Failure(`ERR ${asBytes(error.message)}`);
  if (error instanceof ForbiddenError) return new Failure(`NOPERM ${error.message}`);
  if (error instanceof TooLargeError) return new Failure(`OOM ${asBytes(error.message)}`);
  if (error instanceof OutcomeUnknownError) return outcomeUnknown(asBytes(error.message));
  if (error instanceof UnavailableError) return new NodeFailure(`UNAVAILABLE ${asBytes(error.message)}`);
  if (error instanceof DrainingError) return DRAINING;
  log.error({ err: error }, 'a command failed');
  return new NodeFailure('ERR internal error; the log of this node has the cause');
}
