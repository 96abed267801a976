import { CallError } from '../../cluster/network.js';
import { CallTable } from './call-table.js';
import { decodePayload, encodeFrame, type Frame, FrameKind } from './frames.js';
import type { PeerLimits } from './limits.js';

interface PendingCall {
  id: number;
  resolve(reply: unknown): void;
  reject(error: CallError): void;
  deadlineMs: number;
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

/** The calling side of one connection: numbers the requests and matches replies to them. */
export class PendingCalls {
  private readonly calls = new CallTable<PendingCall>();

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
    const id = this.calls.nextId();
    let frame: Buffer;
    try {
      frame = encodeFrame(FrameKind.request, id, [method, request], this.limits.frameBytesMax);
    } catch (error) {
      return Promise.reject(new CallError('failed', `cannot send ${method}: ${messageOf(error)}`));
    }
    return new Promise((resolve, reject) => {
      this.calls.add({ id, resolve, reject, deadlineMs: performance.now() + timeoutMs });
      this.send(frame);
    });
  }

  /** A reply to a call that has timed out is dropped. */
  settle(frame: Frame): void {
    const call = this.calls.take(frame.callId);
    if (call === undefined) return;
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
    for (const call of this.calls.takeAll(({ deadlineMs }) => deadlineMs <= nowMs)) {
      error ??= new CallError('timeout', `${this.address} did not reply in time`);
      call.reject(error);
    }
  }

  failAll(error: CallError): void {
    for (const call of this.calls.takeAll(() => true)) call.reject(error);
  }
}
