import type { Permit } from '../../base/limiter.js';
import type { Ticket } from '../../net/admission.js';
import { VALUE_COPIES } from '../../net/admission.js';
import type { OperationName } from '../../net/request-counts.js';
import type { Work } from './plan.js';
import type { Protocol, Reply } from './reply.js';

/** Commands of one connection that were admitted together. They give their memory back together. */
export interface Batch {
  ticket: Ticket;
  /** For large commands. */
  permit: Permit | undefined;
  inputBytes: number;
  /** The bytes of new values and replies that have been charged to the memory for its input. */
  madeBytes: number;
  /** In keys of plain reads and writes. */
  weight: number;
  startedAtMs: number;
  /** Its requests whose replies have not been sent. */
  open: number;
}

export function newBatch(ticket: Ticket): Batch {
  return { ticket, permit: undefined, inputBytes: 0, madeBytes: 0, weight: 0, startedAtMs: performance.now(), open: 0 };
}

/** Whether its commands may make `bytes` more of values and replies now. The input's memory covers two copies of it. */
export function tryHoldMade(batch: Batch, bytes: number): boolean {
  if (batch.madeBytes + bytes > 2 * batch.inputBytes) return batch.ticket.tryHoldReply(VALUE_COPIES * bytes);
  batch.madeBytes += bytes;
  return true;
}

export function releaseBatch({ ticket, permit }: Batch): void {
  ticket.release();
  permit?.release();
}

/** One command, from its start until its reply is sent. */
export class Request {
  reply: Reply | undefined;
  /** Memory for large values that it reads. */
  permit: Permit | undefined;
  /** How many commands it answers. */
  count = 1;

  constructor(
    readonly batch: Batch,
    readonly metric: OperationName,
    public protocol: Protocol,
  ) {}
}

export function setReply(request: Request, reply: Reply): void {
  request.reply = reply;
}

/** Work whose operations are under way. */
export interface Running {
  request: Request;
  work: Work;
  replies: Reply[];
  repliesLeft: number;
  replyBytes: number;
  done(request: Request, reply: Reply): void;
}
