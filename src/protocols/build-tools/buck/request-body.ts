import type { Context } from 'koa';
import { CHUNK_BYTES } from '../../../artifacts/transfer/messages.js';
import type { Limiter, Permit } from '../../../base/limiter.js';
import { badRequest } from '../../../net/http/errors.js';
import { PACE_MS } from '../../../net/timeouts.js';
import { type Content, closeContent, contentOf, cutShort, dropBody } from '../body.js';
import { Pace } from '../pace.js';
import { PrefixReader } from './bytes.js';

const FREE_BYTES = 16 * 1024;
/** The bytes, the strings that they hold, and those encoded again. */
const COPIES = 4;

export interface BodyLimits {
  longHeads: Limiter;
  /** Limits long bodies before their metadata is read. Each that waits after that holds chunks, and perhaps an inflater. */
  longBodies: Limiter;
}

/** Takes a permit unless `bytes` of metadata are few. A client that keeps others waiting for it is cut off. */
export async function permitFor(limiter: Limiter, bytes: number, context: Context): Promise<Permit | undefined> {
  if (bytes <= FREE_BYTES) return undefined;
  const permit = await limiter.take(COPIES * bytes, context.state.identity?.tenant);
  permit.awaitClient(PACE_MS, () => context.res.destroy());
  return permit;
}

/** A request's body that starts with metadata. Always call `end`. */
export class RequestBody {
  readonly reader: PrefixReader;
  private readonly pace = new Pace('upload');
  private readonly leaving = new AbortController();
  readonly signal = this.leaving.signal;
  private readonly content: Content;
  private permit: Permit | undefined;

  constructor(
    private readonly context: Context,
    private readonly limits: BodyLimits,
  ) {
    try {
      const { body, size } = contentOf(context.req, this.pace);
      this.content = { body: size !== undefined && size <= CHUNK_BYTES ? body : this.whenAdmitted(body), size };
      this.reader = new PrefixReader(this.content.body);
    } catch (error) {
      this.pace.end();
      throw error;
    }
    context.res.once('close', this.onClose);
  }

  /** Undefined if the client did not say. */
  get bytesLeft(): number | undefined {
    const { size } = this.content;
    return size === undefined ? undefined : size - this.reader.bytesRead;
  }

  /** Call it at most once. */
  async readMetadata(size: number, what: string): Promise<Buffer> {
    if (size > (this.bytesLeft ?? size)) throw badRequest(`the body ends within ${what}`);
    this.permit = await permitFor(this.limits.longHeads, size, this.context);
    return this.reader.read(size, what);
  }

  /** Call it when no more of the body is wanted, or `Pace` would take a slow look-up for a wait for memory. */
  stopReading(): void {
    this.pace.end();
    closeContent(this.content);
  }

  /** Call it before a failure is reported. */
  refuse(): Promise<void> {
    this.end();
    return dropBody(this.context);
  }

  end(): void {
    this.stopReading();
    this.permit?.release();
    this.context.res.off('close', this.onClose);
  }

  private async *whenAdmitted(body: Content['body']): AsyncGenerator<Uint8Array> {
    const permit = await this.limits.longBodies.take(1, this.context.state.identity?.tenant, this.signal);
    try {
      yield* body;
    } finally {
      permit.release();
    }
  }

  private readonly onClose = (): void => this.leaving.abort(cutShort());
}
