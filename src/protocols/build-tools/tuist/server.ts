import type { Log } from '../../../base/log.js';
import { readAtMost } from '../../../base/streams.js';
import { type Grants, grantsOf } from './grants.js';

const TIMEOUT_MS = 3000;
const CALLS_MAX = 128;
const REPLY_BYTES_MAX = 1024 * 1024;
const OUTAGE_STATUSES = [500, 502, 503, 504];

/** The token's grants, the status with which the server refused, or 'down'. */
export type ServerAnswer = Grants | number | 'down';

/** Asks the Tuist server what a token may do. */
export class TuistServer {
  /** By Authorization header. */
  private readonly calls = new Map<string, Promise<ServerAnswer>>();
  private isDown = false;

  constructor(
    private readonly url: string,
    private readonly log: Log,
  ) {}

  /** Callers with one token share a call. It never rejects. */
  ask(authorization: string, requestId: string | undefined): Promise<ServerAnswer> {
    let call = this.calls.get(authorization);
    if (call) return call;
    if (this.calls.size >= CALLS_MAX) return Promise.resolve('down');
    call = this.call({ authorization, ...(requestId && { 'x-request-id': requestId }) })
      .then(
        (answer) => this.noteUp(answer),
        (error) => this.noteDown(error),
      )
      .finally(() => this.calls.delete(authorization));
    this.calls.set(authorization, call);
    return call;
  }

  private async call(headers: Record<string, string>): Promise<Grants | number> {
    // A redirect would take the token to a place that the operator did not name.
    const options = { headers, redirect: 'manual', signal: AbortSignal.timeout(TIMEOUT_MS) } as const;
    let response = await fetch(`${this.url}/api/cache/access`, options);
    if (response.status === 404) {
      // An older server has only this route.
      await response.body?.cancel();
      response = await fetch(`${this.url}/api/projects`, options);
    }
    const { status } = response;
    if (status === 200) return grantsIn(await textOf(response));
    await response.body?.cancel();
    if (status < 400 || OUTAGE_STATUSES.includes(status)) throw new Error(`it answered ${status}`);
    return status;
  }

  private noteUp(answer: ServerAnswer): ServerAnswer {
    if (this.isDown) this.log.info({ url: this.url }, 'the Tuist server answers again');
    this.isDown = false;
    return answer;
  }

  private noteDown(error: Error): ServerAnswer {
    const cause = (error.cause instanceof Error ? error.cause : error).message;
    if (!this.isDown) this.log.warn({ url: this.url, cause }, 'the Tuist server gives no usable answer');
    this.isDown = true;
    return 'down';
  }
}

async function textOf(response: Response): Promise<string> {
  const tooLong = (): Error => new Error(`its reply is longer than ${REPLY_BYTES_MAX} bytes`);
  return (await readAtMost(response.body, REPLY_BYTES_MAX, tooLong)).toString();
}

function grantsIn(text: string): Grants {
  let body: Record<string, unknown> | null;
  try {
    body = JSON.parse(text);
  } catch {
    // The parser's message quotes the reply, which could repeat the token.
    throw new Error('its reply is not JSON');
  }
  if (!body?.cache_grants && !Array.isArray(body?.projects)) throw new Error('its reply lists no projects');
  return grantsOf(body.cache_grants, body.projects, body.payment_required);
}
