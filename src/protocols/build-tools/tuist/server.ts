import type { Log } from '../../../base/log.js';
import { readAtMost } from '../../../base/streams.js';
import { type Grants, grantsOf } from './grants.js';

const TIMEOUT_MS = 3000;
const CALLS_MAX = 128;
const REPLY_BYTES_MAX = 1024 * 1024;
const CAUSES_MAX = 16;
const OUTAGE_STATUSES = [500, 502, 503, 504];

/** The token's grants, the status with which the server refused, or 'down'. */
export type ServerAnswer = Grants | number | 'down';

/** The credential with which a cache node introspects tokens. */
export interface TuistClient {
  id: string;
  secret: string;
}

export interface ServerQuestion {
  token: string;
  isCacheToken: boolean;
  requestId: string | undefined;
}

/** Asks the Tuist server what a token may do. */
export class TuistServer {
  /** By token. */
  private readonly calls = new Map<string, Promise<ServerAnswer>>();
  /** The causes that were logged since each kind of call last worked. One kind can fail while the other works. */
  private readonly faults = { introspection: new Set<string>(), access: new Set<string>() };

  constructor(
    private readonly url: string,
    private readonly log: Log,
    private readonly client?: TuistClient,
  ) {}

  get introspects(): boolean {
    return this.client !== undefined;
  }

  /** Callers with one token share a call. It never rejects. */
  ask({ token, isCacheToken, requestId }: ServerQuestion): Promise<ServerAnswer> {
    let call = this.calls.get(token);
    if (call) return call;
    if (this.calls.size >= CALLS_MAX) return Promise.resolve('down');
    const headers = requestId ? { 'x-request-id': requestId } : {};
    const client = isCacheToken ? this.client : undefined;
    const faults = client ? this.faults.introspection : this.faults.access;
    call = (client ? this.introspect(token, client, headers) : this.askAccess(token, headers))
      .then(
        (answer) => this.noteUp(faults, answer),
        (error) => this.noteDown(faults, error),
      )
      .finally(() => this.calls.delete(token));
    this.calls.set(token, call);
    return call;
  }

  /** RFC 7662. A refusal here is of this node's credential, and says nothing of the token. */
  private async introspect(token: string, { id, secret }: TuistClient, headers: object): Promise<Grants | number> {
    const response = await fetch(`${this.url}/oauth2/introspect`, {
      ...optionsWith(headers),
      method: 'POST',
      body: new URLSearchParams({ client_id: id, client_secret: secret, token }),
    });
    const { status } = response;
    if (status !== 200) {
      await response.body?.cancel();
      const hint =
        status === 400 || status === 401 ? ': check SHOAL_TUIST_CLIENT_ID and SHOAL_TUIST_CLIENT_SECRET' : '';
      throw new Error(`it answered ${status} to /oauth2/introspect${hint}`);
    }
    const body = await jsonOf(response);
    if (typeof body?.active !== 'boolean') throw new Error('its reply does not say whether the token is active');
    return body.active ? grantsOf(body.cache_grants ?? {}, [], body.cache_payment_required) : 401;
  }

  private async askAccess(token: string, headers: object): Promise<Grants | number> {
    const options = optionsWith({ ...headers, authorization: `Bearer ${token}` });
    let response = await fetch(`${this.url}/api/cache/access`, options);
    if (response.status === 404) {
      // An older server has only this route.
      await response.body?.cancel();
      response = await fetch(`${this.url}/api/projects`, options);
    }
    const { status } = response;
    if (status === 200) return grantsIn(await jsonOf(response));
    await response.body?.cancel();
    if (status < 400 || OUTAGE_STATUSES.includes(status)) throw new Error(`it answered ${status}`);
    return status;
  }

  private noteUp(faults: Set<string>, answer: ServerAnswer): ServerAnswer {
    if (faults.size > 0) this.log.info({ url: this.url }, 'the Tuist server answers again');
    faults.clear();
    return answer;
  }

  private noteDown(faults: Set<string>, error: Error): ServerAnswer {
    const cause = (error.cause instanceof Error ? error.cause : error).message;
    if (!faults.has(cause) && faults.size < CAUSES_MAX) {
      faults.add(cause);
      this.log.warn({ url: this.url, cause }, 'the Tuist server gives no usable answer');
    }
    return 'down';
  }
}

/** A redirect would take the token to a place that the operator did not name. */
function optionsWith(headers: object): RequestInit {
  return { headers: { ...headers }, redirect: 'manual', signal: AbortSignal.timeout(TIMEOUT_MS) };
}

async function jsonOf(response: Response): Promise<Record<string, unknown> | null> {
  const tooLong = (): Error => new Error(`its reply is longer than ${REPLY_BYTES_MAX} bytes`);
  const text = (await readAtMost(response.body, REPLY_BYTES_MAX, tooLong)).toString();
  try {
    return JSON.parse(text);
  } catch {
    // The parser's message quotes the reply, which could repeat the token.
    throw new Error('its reply is not JSON');
  }
}

function grantsIn(body: Record<string, unknown> | null): Grants {
  if (!body?.cache_grants && !Array.isArray(body?.projects)) throw new Error('its reply lists no projects');
  return grantsOf(body.cache_grants, body.projects, body.payment_required);
}
