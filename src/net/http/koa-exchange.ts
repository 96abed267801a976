import type { RouterContext } from '@koa/router';
import type { Context } from 'koa';
import type { Identity } from '../../auth/types.js';
import { discardBuffer } from '../../base/garbage.js';
import { type Limiter, type Permit, type Refusal, RefusedError } from '../../base/limiter.js';
import { SMALL_BYTES_MAX } from '../admission.js';
import type { Recipient } from '../pour.js';
import { PACE_MS } from '../timeouts.js';
import { readBody } from './body.js';
import { waitingForMemory } from './connection/memory-waits.js';
import { Exchange, heldBytes, type Services } from './exchange.js';
import { DeferredReply } from './large-reply.js';
import { type Reply, sendReply } from './reply.js';
import { withId } from './reply-id.js';
import { kept, type Request, type WholeRoute } from './route.js';

/** Only Set-Cookie is ever an array, and no route reads it. */
export const headersOf = ({ req }: Context): Request['headers'] => req.headers as Request['headers'];

/** A request that came by node:http or HTTP/2: it reads the body, is admitted, runs, and replies through koa. */
export class KoaExchange extends Exchange {
  private readonly permits: Permit[] = [];
  private resolve: (reply: Reply) => void = () => {};

  constructor(
    route: WholeRoute,
    services: Services,
    private readonly context: RouterContext,
  ) {
    super(route, services, context.method, context.path, context.querystring, headersOf(context), context.req.socket);
    this.state = context.state;
  }

  hasLeft(): boolean {
    // Over HTTP/2 the socket does not show it.
    return this.socket.destroyed || this.socket.readableEnded || !this.context.writable;
  }

  async serve(caller: Identity): Promise<void> {
    const { context, ticket } = this;
    ticket.tenant = caller.tenant;
    try {
      if (this.route.scope !== 'none') await this.admit();
      const reply = await new Promise<Reply>((resolve) => {
        this.resolve = resolve;
        this.handle(caller);
      });
      discardBuffer(this.body);
      if (reply instanceof DeferredReply) await sendDeferred(context, reply, () => ticket.releaseWork());
      else {
        sendReply(context, reply);
        this.holdUntilSent(reply.body.length);
      }
    } finally {
      ticket.release();
      for (const permit of this.permits) permit.release();
    }
  }

  protected send(reply: Reply): void {
    this.resolve(kept(reply));
  }

  private async admit(): Promise<void> {
    const input = this.route.body === 'ignored' ? undefined : await this.receiveBody();
    if (!this.ticket.tryAdmit(this.workBytes())) {
      const refusal = await this.waitFor(
        new Promise<Refusal | undefined>((resolve) => this.ticket.wait(this.workBytes(), resolve)),
      );
      if (refusal) throw new RefusedError(refusal);
    }
    input?.release();
  }

  /** Gives the permit that a small body keeps until it counts as work. */
  private async receiveBody(): Promise<Permit | undefined> {
    const { req, res } = this.context;
    const { admission, bodyBytesMax } = this.services;
    const declaredBytes = Number(req.headers['content-length'] ?? SMALL_BYTES_MAX);
    const isSmallAndComing = !req.complete && declaredBytes <= SMALL_BYTES_MAX;
    const input = isSmallAndComing ? await this.take(admission.input, declaredBytes) : undefined;
    input?.awaitClient(PACE_MS, () => res.destroy());
    this.body = await readBody(req, bodyBytesMax, async (bytes) => {
      input?.resume();
      const permit = await this.take(admission.largeBodies, heldBytes(this.route, bytes));
      input?.release();
      return permit;
    });
    input?.resume();
    return input;
  }

  private async take(limiter: Limiter, bytes: number): Promise<Permit> {
    const permit = await this.waitFor(limiter.take(bytes, this.ticket.tenant));
    this.permits.push(permit);
    return permit;
  }

  private waitFor<T>(memory: Promise<T>): Promise<T> {
    const { req } = this.context;
    waitingForMemory.add(req);
    return memory.finally(() => waitingForMemory.delete(req));
  }

  private holdUntilSent(bytes: number): void {
    const { smallReplies } = this.services.admission;
    if (!this.context.writable) return;
    smallReplies.forceTake(bytes);
    this.context.res.once('close', () => smallReplies.release(bytes));
  }
}

export async function sendDeferred(context: Context, deferred: DeferredReply, onHead?: () => void): Promise<void> {
  const { res: response } = context;
  const client: Recipient = {
    // An HTTP/2 response has no such property of its own.
    get destroyed() {
      return response.destroyed || !context.writable;
    },
    write: (bytes, done) => response.write(bytes, done),
    destroy: () => response.destroy(),
    on: (event, listener) => response.on(event, listener),
    off: (event, listener) => response.off(event, listener),
  };
  waitingForMemory.add(context.req);
  await deferred.send(client, (head) => {
    waitingForMemory.delete(context.req);
    onHead?.();
    sendReply(context, withId(head, context));
    context.respond = false;
  });
  if (!client.destroyed) response.end();
}
