import { CallError } from '../../cluster/network.js';
import { decodePayload, encodeFrame, type Frame, FrameKind } from './frames.js';
import type { PeerLimits } from './limits.js';

interface PendingCall {
  resolve(reply: unknown): void;
  reject(error: CallError): void;
  deadlineMs: number;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The calling side of one connection: numbers the requests and matches replies to them. */
export class PendingCalls {
  private readonly calls = new Map<number, PendingCall>();
  private lastId = 0;

  constructor(
    private readonly address: string,
    private readonly limits: PeerLimits,
    private readonly send: (frame: Buffer) => void,
  ) {}

  get size(): number {
    return this.calls.size;
  }

  start(method: string, request: unknown, timeoutMs: number): Promise<unknown> {
    if (this.calls.size >= this.limits.pendingCallsMax) {
      return Promise.reject(new CallError('overloaded', `too many calls are waiting for ${this.address}`));
    }
    // Kept to 30 bits, so that ids stay small integers in V8.
    const callId = (this.lastId + 1) & 0x3fffffff;
    this.lastId = callId;
    let frame: Buffer;
    try {
      frame = encodeFrame(FrameKind.request, callId, [method, request], this.limits.frameBytesMax);
    } catch (error) {
      return Promise.reject(new CallError('failed', `cannot send ${method}: ${messageOf(error)}`));
    }
    return new Promise((resolve, reject) => {
      this.calls.set(callId, { resolve, reject, deadlineMs: performance.now() + timeoutMs });
      this.send(frame);
    });
  }

  /** A reply to a call that has timed out is dropped. */
  settle(frame: Frame): void {
    const call = this.calls.get(frame.callId);
    if (call === undefined) return;
    this.calls.delete(frame.callId);
    try {
      const payload = decodePayload(frame);
      if (frame.kind === FrameKind.reply) {
        call.resolve(payload);
      } else {
        const [reason, message] = payload as unknown[];
        call.reject(new CallError(reason === 'overloaded' ? reason : 'failed', String(message)));
      }
    } catch (error) {
      call.reject(new CallError('failed', `cannot read the reply of ${this.address}: ${messageOf(error)}`));
    }
  }

  expire(nowMs: number): void {
    let error: CallError | undefined;
    for (const [callId, call] of this.calls) {
      if (call.deadlineMs > nowMs) continue;
      this.calls.delete(callId);
      error ??= new CallError('timeout', `${this.address} did not reply in time`);
      call.reject(error);
    }
  }

  failAll(error: CallError): void {
    for (const call of this.calls.values()) call.reject(error);
    this.calls.clear();
  }
}
