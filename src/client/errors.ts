import { brand } from './brand.js';

export type ErrorCode =
  | 'BAD_REQUEST'
  | 'UNAUTHORIZED'
  | 'FORBIDDEN'
  | 'NOT_FOUND'
  | 'DRAINING'
  | 'UNAVAILABLE'
  | 'INTERNAL'
  | 'BAD_VALUE'
  | 'BAD_REPLY'
  | 'NO_TOKEN'
  | 'TIMEOUT'
  | 'OVERLOADED'
  | 'CLOSED';

export interface ErrorDetails {
  status?: number | undefined;
  outcome?: 'unknown' | undefined;
  cause?: unknown;
}

export class ShoalError extends Error {
  override readonly name = 'ShoalError';
  /** The HTTP status, if a node answered. */
  readonly status: number | undefined;
  /** `unknown` if the change may have taken effect, or still may. */
  readonly outcome: 'unknown' | undefined;

  constructor(
    readonly code: ErrorCode,
    message: string,
    { status, outcome, cause }: ErrorDetails = {},
  ) {
    super(message, cause === undefined ? undefined : { cause });
    this.status = status;
    this.outcome = outcome;
  }
}

brand(ShoalError, 'ShoalError');

export function badRequest(message: string): ShoalError {
  return new ShoalError('BAD_REQUEST', message);
}

/** For a status that means success, with an answer that cannot be read. */
export function badReply(cause?: unknown): ShoalError {
  return new ShoalError('BAD_REPLY', 'the answer is not that of a shoal node', { cause });
}

/** The error in a node's answer. */
export function errorOf({ status, body }: { status: number; body: Buffer }): ShoalError {
  try {
    const { error, code, outcome } = JSON.parse(body.toString());
    if (typeof error === 'string' && typeof code === 'string') {
      return new ShoalError(code as ErrorCode, error, { status, outcome });
    }
  } catch {
    // A proxy's own page, which is described below.
  }
  const outcome = status >= 500 ? 'unknown' : undefined;
  return new ShoalError('BAD_REPLY', `status ${status} from something that is not a shoal node`, { status, outcome });
}
