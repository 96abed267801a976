import type { OpenArtifact } from '../cache/artifact-types.js';
import { toHttpError } from '../http/errors.js';
import { LargeReply, type Recipient } from '../http/large-reply.js';
import type { Reply } from '../http/operation.js';
import { Turns } from '../http/turns.js';
import type { Log } from '../store/runtime.js';
import { Pace, STALL_MS_MAX } from './pace.js';

type BytesReply = Reply & { body: Uint8Array };

/** A stream sends views of the store's memory, so it takes no turn. */
const NO_TURNS = new Turns(0);

/** A 200 reply of which only the head is to be written, so that its body needs nothing but a length. */
export function headOf(size: number, headers: readonly string[]): BytesReply {
  return { status: 200, headers, body: { length: size } as Uint8Array };
}

export function withBytes({ status, headers, body }: Reply): BytesReply {
  return { status, headers, body: typeof body === 'string' ? Buffer.from(body) : body };
}

/** An artifact that is opened only once it is first in line, so that a reply which is never sent holds nothing. */
export class StreamedReply extends LargeReply {
  constructor(
    private readonly log: Log,
    /** Gives a plain reply if there is nothing to stream. It never rejects. */
    private readonly open: () => Promise<{ artifact: OpenArtifact<unknown>; headers: readonly string[] } | Reply>,
  ) {
    super(NO_TURNS, 0, () => Promise.reject(new Error('a streamed reply is never built whole')));
  }

  /** Sends as fast as the client reads. A short body is how the client learns that the artifact is not whole. */
  override async send(client: Recipient, writeHead: (reply: BytesReply) => void): Promise<void> {
    const opened = await this.open();
    try {
      if (client.destroyed) return;
      if ('artifact' in opened) {
        writeHead(headOf(opened.artifact.size, opened.headers));
        await pour(opened.artifact.chunks(), client);
      } else {
        const reply = withBytes(opened);
        writeHead(reply);
        await pour([reply.body], client);
      }
    } catch (error) {
      this.log.warn({ cause: toHttpError(error, this.log).message }, 'an artifact was cut short');
      client.destroy();
    } finally {
      if ('artifact' in opened) opened.artifact.close();
    }
  }
}

/** A chunk is a view of the store's memory, so the next is asked for only once the socket is done with this one. */
async function pour(chunks: AsyncIterable<Uint8Array> | Uint8Array[], client: Recipient): Promise<void> {
  let wake = (): void => {};
  const abandon = (): void => {
    client.destroy();
    wake();
  };
  const stall = setTimeout(abandon, STALL_MS_MAX);
  const pace = new Pace('download');
  client.on('close', abandon);
  try {
    for await (const chunk of chunks) {
      if (client.destroyed) return;
      await new Promise<void>((resolve) => {
        wake = resolve;
        pace.awaitClient(abandon);
        client.write(chunk, (error) => (error ? abandon() : resolve()));
      });
      pace.moved(chunk.length);
      stall.refresh();
    }
  } finally {
    pace.end();
    clearTimeout(stall);
    client.off('close', abandon);
  }
}
