import type { Context } from 'koa';
import { TooLargeError } from '../../../artifacts/types.js';
import type { Identity } from '../../../auth/types.js';
import { Limiter, type Permit } from '../../../base/limiter.js';
import { systemRuntime } from '../../../base/runtime.js';
import { drainBody } from '../../../net/http/body.js';
import { badRequest, HttpError } from '../../../net/http/errors.js';
import { PACE_MS, Pace } from '../pace.js';
import { allowedTeam, teamOfQuery } from '../teams.js';
import { bodyOf } from '../transfer.js';
import { PrefixReader } from './bytes.js';
import type { Space } from './entries.js';

const REFUSED_DRAIN_BYTES_MAX = 1024 * 1024 * 1024;
const FREE_BYTES = 16 * 1024;
/** The bytes, the strings that they hold, and those encoded again. */
const COPIES = 4;

/** Takes a permit unless `bytes` of metadata are few. A client that keeps others waiting for it is cut off. */
export async function permitFor(limiter: Limiter, bytes: number, context: Context): Promise<Permit | undefined> {
  if (bytes <= FREE_BYTES) return undefined;
  const permit = await limiter.take(COPIES * bytes, context.state.identity?.tenant);
  permit.awaitClient(PACE_MS, () => context.res.destroy());
  return permit;
}

/** Buck can be given headers, but no query. */
export function spaceOf(identity: Identity, teamHeader: string | undefined, query: string): Space {
  return {
    tenant: identity.tenant,
    team: teamHeader ? allowedTeam(identity, teamHeader) : teamOfQuery(identity, query),
  };
}

const longHeads = new Limiter(systemRuntime, { capacity: 8 * 1024 * 1024 });

/** A request's body that starts with metadata. Always call `end`. */
export class Incoming {
  readonly reader: PrefixReader;
  private readonly pace = new Pace('upload');
  private readonly leaving = new AbortController();
  readonly signal = this.leaving.signal;
  private permit: Permit | undefined;

  constructor(private readonly context: Context) {
    this.reader = new PrefixReader(bodyOf(context.req, this.pace));
    context.res.once('close', this.onClose);
  }

  /** Undefined if the client did not say. */
  get bytesLeft(): number | undefined {
    const length = this.context.headers['content-length'];
    return length === undefined ? undefined : Number(length) - this.reader.bytesRead;
  }

  /** Call it at most once. */
  async readMetadata(size: number, what: string): Promise<Buffer> {
    if (size > (this.bytesLeft ?? size)) throw badRequest(`the body ends within ${what}`);
    this.permit = await permitFor(longHeads, size, this.context);
    return this.reader.read(size, what);
  }

  /** No more of the body is wanted, so a wait from here on is not one for memory. */
  stopReading(): void {
    this.pace.end();
  }

  /** Buck reads no reply until it has sent all, so the rest of the body is dropped first. Gives the error to report. */
  async refuse(error: unknown): Promise<unknown> {
    this.end();
    if (!(await drainBody(this.context.req, REFUSED_DRAIN_BYTES_MAX))) this.context.set('Connection', 'close');
    return error instanceof TooLargeError ? new HttpError(413, 'BAD_REQUEST', error.message) : error;
  }

  end(): void {
    this.stopReading();
    this.permit?.release();
    this.context.res.off('close', this.onClose);
  }

  private readonly onClose = (): void => {
    this.leaving.abort(badRequest('the connection closed before the upload ended'));
  };
}
