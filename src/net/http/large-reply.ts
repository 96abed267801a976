import { setImmediate as nextTurn } from 'node:timers/promises';
import { noteGarbage } from '../../base/garbage.js';
import type { Permit } from '../../base/limiter.js';
import type { Ticket } from '../admission.js';
import { pour, type Recipient } from '../pour.js';
import type { Reply } from './reply.js';
import { promised, type Responder } from './route.js';

/**
 * Stands in for a reply that holds memory while it is sent. The connection sends it when all before it are sent,
 * since a pipelined reply that held memory while it waited for an earlier one could wait for ever.
 */
export abstract class DeferredReply implements Reply {
  readonly status = 200;
  readonly headers = [];
  readonly body = '';

  /** Has `writeHead` write the head of the real reply, then writes its body. */
  abstract send(client: Recipient, writeHead: (reply: Reply) => void): Promise<void>;
}

/** A reply that is built whole, and so needs a permit. */
export class LargeReply extends DeferredReply {
  /** Turns a failure to build it into a reply. */
  onError: ((error: unknown) => Reply) | undefined;
  /** Called before each wait for memory. */
  onWait: (() => void) | undefined;

  constructor(
    private readonly ticket: Ticket,
    /** What building and sending it will hold. */
    private readonly bytes: number,
    /** Gives another `LargeReply` if it finds that it needs more. */
    private readonly build: (responder: Responder) => void,
  ) {
    super();
  }

  /** Waits for memory, builds the reply and writes its body. A client that is too slow while others wait is destroyed. */
  async send(client: Recipient, writeHead: (reply: Reply) => void): Promise<void> {
    let reply: Reply = this;
    let permit: Permit | undefined;
    try {
      while (reply instanceof LargeReply) {
        permit?.release();
        this.onWait?.();
        permit = await this.ticket.admission.largeReplies.take(reply.bytes, this.ticket.tenant);
        // The permit's last holder drops its reply in this turn. Only after that can its memory be collected.
        await nextTurn();
        if (client.destroyed) break;
        noteGarbage(reply.bytes);
        reply = await promised(reply.build);
      }
    } catch (error) {
      permit?.release();
      if (this.onError === undefined) throw error;
      reply = this.onError(error);
    }
    try {
      if (client.destroyed) return;
      const body = typeof reply.body === 'string' ? Buffer.from(reply.body) : reply.body;
      writeHead({ ...reply, body });
      await pour(body, client, permit);
    } finally {
      permit?.release();
    }
  }
}
