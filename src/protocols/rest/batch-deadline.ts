// A write that its client has given up must not land later. A client sends v1 to node A, which hangs; it gives up and
// writes v2 through node B; A wakes, and would store v1 over v2. So the client names a deadline, which is on A's own
// clock because no two clocks need agree.
import { randomBytes } from 'node:crypto';
import { badRequest, HttpError } from '../../net/http/errors.js';
import type { Reply } from '../../net/http/reply.js';

/** A deadline on another clock, that of another node behind the same address or of an earlier run, means nothing here. */
const CLOCK_ID = randomBytes(6).toString('hex');
const DEADLINE = /^(\d{1,16}) (\w+)$/;

export function withClock(reply: Reply): Reply {
  return { ...reply, headers: [...reply.headers, 'X-Cache-Clock', `${Math.floor(performance.now())} ${CLOCK_ID}`] };
}

export function checkDeadline(header: string | undefined): void {
  if (header === undefined) return;
  const match = DEADLINE.exec(header);
  if (match === null)
    throw badRequest('X-Cache-Deadline must be an X-Cache-Clock with milliseconds added to its number');
  if (match[2] === CLOCK_ID && performance.now() > Number(match[1])) {
    throw new HttpError(503, 'UNAVAILABLE', 'the deadline of this request has passed, so nothing was changed');
  }
}
