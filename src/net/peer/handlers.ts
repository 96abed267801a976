import type { LimitedLog } from '../../base/log.js';
import type { CallFailure } from '../../cluster/network.js';
import { messageOf } from './calls.js';
import { decodePayload, encodeFrame, type Frame, FrameKind } from './frames.js';

export type Handler = (request: never) => unknown;

const FAILURE_CHARACTERS_MAX = 500;

export function failureFrame(callId: number, reason: CallFailure, message: string): Buffer {
  const payload = [reason, message.slice(0, FAILURE_CHARACTERS_MAX)];
  return encodeFrame(FrameKind.failure, callId, payload, Number.POSITIVE_INFINITY);
}

/** The answering side: turns a request frame into a reply frame. */
export class Handlers {
  private readonly byMethod = new Map<string, Handler>();

  constructor(
    private readonly frameBytesMax: number,
    private readonly logFault: LimitedLog,
  ) {}

  set(method: string, handler: Handler): void {
    this.byMethod.set(method, handler);
  }

  /** Calls `respond` exactly once, and before returning if the handler is synchronous. */
  answer(frame: Frame, respond: (reply: Buffer, callId: number) => void): void {
    const { callId } = frame;
    let result: unknown;
    try {
      result = this.run(decodePayload(frame));
    } catch (error) {
      respond(this.failure(callId, error), callId);
      return;
    }
    if (result instanceof Promise) {
      result.then(
        (reply) => respond(this.replyFrame(callId, reply), callId),
        (error) => respond(this.failure(callId, error), callId),
      );
    } else {
      respond(this.replyFrame(callId, result), callId);
    }
  }

  /** A handler fails a call with a plain `Error`. The language's own kinds mean a fault in the code or the message. */
  private failure(callId: number, error: unknown): Buffer {
    if (error instanceof TypeError || error instanceof RangeError) {
      this.logFault({ err: error }, 'a call from a peer failed', error.message);
    }
    return failureFrame(callId, 'failed', messageOf(error));
  }

  private run(payload: unknown): unknown {
    if (!Array.isArray(payload) || typeof payload[0] !== 'string') throw new TypeError('the request is malformed');
    const handler = this.byMethod.get(payload[0]);
    if (handler === undefined) throw new Error(`no handler for ${payload[0]}`);
    return handler(payload[1] as never);
  }

  private replyFrame(callId: number, reply: unknown): Buffer {
    try {
      return encodeFrame(FrameKind.reply, callId, reply, this.frameBytesMax);
    } catch (error) {
      return failureFrame(callId, 'failed', `cannot send the reply: ${messageOf(error)}`);
    }
  }
}
