import type { Permit } from '../../base/limiter.js';
import type { Log } from '../../base/log.js';
import { toHttpError } from '../../net/http/errors.js';
import { DeferredReply } from '../../net/http/large-reply.js';
import { headReply, type Reply } from '../../net/http/reply.js';
import type { Recipient } from '../../net/pour.js';
import { PACE_MS } from '../../net/timeouts.js';
import { Pace, STALL_MS_MAX } from './pace.js';

/** An open artifact, or a body made of some. A chunk is valid only until the next is asked for. */
export interface StreamedBody {
  size: number;
  chunks(): AsyncIterable<Uint8Array>;
  close(): void;
}

export interface OpenReply {
  /** 200 unless given. */
  status?: number;
  headers: readonly string[];
  artifact: StreamedBody;
}

/** An artifact that is opened only once it is first in line, so that a reply which is never sent holds nothing. */
export class StreamedReply extends DeferredReply {
  constructor(
    private readonly log: Log,
    /** Gives a plain reply if there is nothing to stream. It never rejects. A permit given to `hold` is released at the end. */
    private readonly open: (hold: (permit: Permit) => void) => Promise<OpenReply | Reply>,
  ) {
    super();
  }

  /** Sends as fast as the client reads. A short body is how the client learns that the artifact is not whole. */
  async send(client: Recipient, writeHead: (reply: Reply) => void): Promise<void> {
    let permit: Permit | undefined;
    const opened = await this.open((taken) => {
      permit = taken;
    });
    try {
      if (client.destroyed) return;
      permit?.awaitClient(PACE_MS, () => client.destroy());
      if ('artifact' in opened) {
        writeHead(headReply(opened.status ?? 200, opened.headers, opened.artifact.size));
        await pour(opened.artifact.chunks(), client);
      } else {
        writeHead(opened);
        await pour([typeof opened.body === 'string' ? Buffer.from(opened.body) : opened.body], client);
      }
    } catch (error) {
      this.log.warn({ cause: toHttpError(error, this.log).message }, 'an artifact was cut short');
      client.destroy();
    } finally {
      if ('artifact' in opened) opened.artifact.close();
      permit?.release();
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
