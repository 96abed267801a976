import type { ServerResponse } from 'node:http';
import type { Context } from 'koa';
import type { Runtime } from '../../base/runtime.js';
import { HttpError } from '../../net/http/errors.js';

export const EVENT_CLIENTS_MAX = 64;
const UNREAD_BYTES_MAX = 256 * 1024;
const HEARTBEAT_MS = 1000;
const RETRY_MS = 5000;

export interface EventSources {
  members(): object;
  heartbeat(): object;
}

interface Client {
  response: ServerResponse;
  /** The last `members` event that it was sent. */
  members: string;
  isStillAllowed(): Promise<boolean>;
}

function eventOf(name: string, body: object): string {
  return `event: ${name}\ndata: ${JSON.stringify(body)}\n\n`;
}

/** The streams of `GET /cluster/events`. One timer serves them all, and runs only while there are any. */
export class ClusterEvents {
  readonly #clients = new Set<Client>();
  #cancelTimer: (() => void) | undefined;
  #closed = false;

  constructor(
    private readonly sources: EventSources,
    private readonly runtime: Runtime,
  ) {}

  /** A stream outlasts the check of its request, so `isStillAllowed` repeats it at every beat. */
  open(context: Context, isStillAllowed: () => Promise<boolean>): void {
    if (this.#closed) throw new HttpError(503, 'UNAVAILABLE', 'this node is stopping');
    if (this.#clients.size >= EVENT_CLIENTS_MAX) {
      throw new HttpError(503, 'UNAVAILABLE', `this node is at its limit of ${EVENT_CLIENTS_MAX} event streams`);
    }
    context.status = 200;
    context.set({ 'Content-Type': 'text/event-stream', 'Cache-Control': 'no-cache', 'X-Accel-Buffering': 'no' });
    context.respond = false;
    // A client that left during the check of its credentials will send no more `close`.
    if (context.method === 'HEAD' || !context.writable) {
      context.res.end();
      return;
    }
    const client: Client = { response: context.res, members: '', isStillAllowed };
    this.#clients.add(client);
    client.response.on('close', () => this.#clients.delete(client));
    client.response.write(`retry: ${RETRY_MS}\n\n`);
    this.#send([client]);
    this.#cancelTimer ??= this.runtime.after(HEARTBEAT_MS, () => this.#beat());
  }

  /** Ends every stream, since the listener would wait for them. */
  close(): void {
    this.#closed = true;
    this.#cancelTimer?.();
    for (const client of this.#clients) this.#end(client);
  }

  #beat(): void {
    this.#cancelTimer = undefined;
    if (this.#clients.size === 0) return;
    this.#cancelTimer = this.runtime.after(HEARTBEAT_MS, () => this.#beat());
    this.#send([...this.#clients]);
    for (const client of this.#clients) {
      const end = (): void => this.#end(client);
      client.isStillAllowed().then((isAllowed) => isAllowed || end(), end);
    }
  }

  #send(clients: readonly Client[]): void {
    const members = eventOf('members', this.sources.members());
    const heartbeat = eventOf('heartbeat', this.sources.heartbeat());
    for (const client of clients) {
      if (client.response.destroyed || client.response.writableLength > UNREAD_BYTES_MAX) {
        this.#clients.delete(client);
        client.response.destroy();
        continue;
      }
      client.response.write(client.members === members ? heartbeat : members + heartbeat);
      client.members = members;
    }
  }

  #end(client: Client): void {
    if (this.#clients.delete(client)) client.response.end();
  }
}
