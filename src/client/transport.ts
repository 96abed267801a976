import type { Call } from './call.js';
import { nowMs, setTimeout } from './clock.js';
import { Credentials } from './credentials.js';
import { type Answer, type Breakdown, Endpoint, type Request } from './endpoint.js';
import { badRequest, type ErrorCode, ShoalError } from './errors.js';
import { isRewritable, missedKey, PATH_ADVICE, PATH_CHECK } from './key-target.js';
import type { Monitor } from './monitor.js';
import { type ClientOptions, timerMs } from './options.js';
import { Outage } from './outage.js';
import { Owners } from './owners.js';
import { type Flight, Watchdog } from './watchdog.js';

const PAUSE_MS = { first: 20, most: 500 };
const PROBE_EVERY_MS = 1000;
/** With `failOpen`, the silence after which all nodes are checked, and the time that they have to answer. */
const PATIENCE_MS = 500;
/** For so long a node that wanted keys in the path is not offered one in the query. */
const OLD_NODE_MS = 60_000;
/** The slowest upload that is not taken for a hung node. */
const UPLOAD_BYTES_PER_MS = 500;
/** Changes nothing, but is refused by a draining node, and its answer tells the node's clock. */
const PROBE: Request = {
  method: 'POST',
  path: '/v1/cache/batch/delete',
  headers: { accept: 'application/msgpack' },
  body: '{}',
};
/** Waiting does not mend these. */
const TLS_FAULT = /CERT|^ERR_(TLS|SSL)_|^UNABLE_TO_|^EPROTO$/;

/**
 * What a second copy of a request would do. A `read` changes no value. A `write` leaves the same value, unless the
 * first copy comes late, so it carries a deadline. One that is `repeatable` cannot bring back an old value.
 * `once` must never be repeated.
 */
export type Safety = 'read' | 'write' | 'repeatable' | 'once';

/** A node says so of a write that an increment may have built on, which another try would undo. */
export const mayUndoUpdate = ({ code, outcome }: Partial<ShoalError>): boolean =>
  code === 'UNAVAILABLE' && outcome === 'unknown';

type Waiter = Pick<Call<unknown>, 'settled' | 'uncertain' | 'setback' | 'onFail' | 'fail'>;

/** Nothing if every caller has given up. */
type Outcome = Answer | Breakdown | undefined;

interface Sending extends Flight {
  readonly safety: Safety;
  readonly calls: readonly Waiter[];
}

export function errorOf({ status, body }: Answer): ShoalError {
  try {
    const { error, code, outcome } = JSON.parse(body.toString());
    if (typeof error === 'string' && typeof code === 'string') {
      return new ShoalError(code as ErrorCode, error, { status, outcome });
    }
  } catch {
    // A proxy's own page, which is described below.
  }
  const outcome = status >= 500 ? 'unknown' : undefined;
  return new ShoalError('BAD_REPLY', `status ${status} from something that is not a shoal node`, { status, outcome });
}

/** Spreads requests over the nodes that work, each key to an owner where one is known, and moves them on from those that do not. */
export class Transport {
  readonly timeoutMs: number;
  readonly credentials: Credentials;
  readonly outage: Outage;
  /** Only with `failOpen`. */
  readonly watchdog: Watchdog | undefined;
  private readonly attemptMs: number;
  readonly endpoints: Endpoint[];
  /** Those that failed, and when to probe each. They get calls again once a probe is answered, or if all have failed. */
  private readonly probeAtMs = new Map<Endpoint, number>();
  private readonly oldUntilMs = new Map<Endpoint, number>();
  private readonly owners: Owners;
  private turn: number;

  constructor(options: ClientOptions, monitor: Monitor) {
    const urls = [options.urls ?? 'http://127.0.0.1:8080'].flat();
    if (urls.length === 0) throw badRequest('urls must name at least one node');
    this.timeoutMs = timerMs('timeout', options.timeout ?? 10_000);
    this.attemptMs = timerMs('attemptTimeout', options.attemptTimeout ?? Math.min(3000, this.timeoutMs / 3));
    this.credentials = new Credentials(options.token, this.timeoutMs);
    this.endpoints = urls.map((url) => new Endpoint(url, options, this.credentials));
    this.owners = new Owners(this.endpoints, this.attemptMs);
    this.turn = Math.floor(Math.random() * urls.length);
    this.outage = new Outage(monitor);
    if (typeof (options.failOpen ?? false) !== 'boolean') throw badRequest('failOpen must be true or false');
    if (!options.failOpen) return;
    const patienceMs = options.attemptTimeout ? this.attemptMs : Math.min(PATIENCE_MS, this.attemptMs);
    this.watchdog = new Watchdog(this.endpoints, this.outage, Math.min(patienceMs, this.timeoutMs), {
      works: (endpoint) => this.probeAtMs.delete(endpoint),
      fails: (endpoint, result) => this.noteFailure(endpoint, result, 'read'),
    });
  }

  /** What every call fails with at once, if anything. */
  get refusal(): ShoalError | undefined {
    return this.watchdog && this.outage.error;
  }

  /** Where a call for this key should go now. Without a key, it is the next node in turn. */
  choose(key?: string): Endpoint {
    const choices = this.choices();
    const start = this.turn++ % choices.length;
    return key === undefined ? choices[start] : this.owners.choose(key, choices, start);
  }

  /**
   * Sorts calls by where they should go now, keeping their order. The node whose turn it is takes all that it owns, the
   * next all that it owns of the rest, and so on, which makes few parts and puts the calls for one key in the same one.
   */
  divide<T extends { key: string }>(calls: T[]): Iterable<[Endpoint, T[]]> {
    const choices = this.choices();
    const start = this.turn++ % choices.length;
    if (this.owners.takesEveryKey(choices[start])) return [[choices[start], calls]];
    const parts = new Map<Endpoint, T[]>();
    for (const call of calls) {
      const endpoint = this.owners.choose(call.key, choices, start);
      const part = parts.get(endpoint);
      if (part) part.push(call);
      else parts.set(endpoint, [call]);
    }
    return parts;
  }

  /**
   * Tries until a node gives an answer that another try would not change. It gives nothing as soon as one of `calls`
   * has ended between tries, since a change that its caller gave up must not be sent again. Only the first try goes
   * to `first`: after a failure, any node that works will do.
   */
  send(request: Request, safety: Safety, calls: readonly Waiter[], first?: Endpoint): Promise<Answer | undefined> {
    const flight = { safety, calls };
    const answer = this.tryNodes(request, flight, first);
    return this.watchdog ? this.watchdog.follow(flight, answer) : answer;
  }

  close(): void {
    this.watchdog?.close();
    for (const endpoint of this.endpoints) endpoint.close();
  }

  private async tryNodes(request: Request, flight: Sending, first?: Endpoint): Promise<Answer | undefined> {
    const { credentials, watchdog } = this;
    const { safety, calls } = flight;
    /** A miss will do for such a request, and is better than a long wait. */
    const patienceMs = safety === 'read' ? watchdog?.patienceMs : undefined;
    const startMs = nowMs();
    let unauthorized: { header: string | undefined; answer: Answer } | undefined;
    for (let tries = 1; !calls.some((call) => call.settled); tries++) {
      if (this.refusal) throw this.refusal;
      if (credentials.isDue) {
        await credentials.renew(patienceMs && 2 * patienceMs);
        if (calls.some((call) => call.settled)) return undefined;
      }
      const { header } = credentials;
      if (unauthorized && unauthorized.header === header) return unauthorized.answer;
      const endpoint = first && tries === 1 ? first : this.choose();
      const earlier = calls.map((call) => call.uncertain);
      const result = await (request.fallback
        ? this.attemptEitherWay(endpoint, request, flight)
        : this.attempt(endpoint, request, flight));
      if (result === undefined) return undefined;
      const noteRefusal = (): void => {
        for (const [at, call] of calls.entries()) call.uncertain = earlier[at];
      };
      if ('status' in result && !(result.status >= 502 && result.status <= 504)) {
        this.probeAtMs.delete(endpoint);
        if (result.status < 300) this.noteSuccess(endpoint);
        else if (result.status < 500) noteRefusal();
        if (result.status !== 401 || !credentials.refused(header) || unauthorized) return result;
        unauthorized = { header, answer: result };
        continue;
      }
      const error = this.noteFailure(endpoint, result, safety);
      const hasTriedAll = tries >= Math.max(this.endpoints.length, 2);
      if (watchdog) watchdog.suspect();
      else if (hasTriedAll && this.probeAtMs.size === this.endpoints.length) this.outage.begin(error);
      const refused =
        error.outcome === undefined && (safety === 'once' || !('status' in result) || error.code === 'DRAINING');
      if (refused) noteRefusal();
      else if (safety === 'once' || (safety === 'write' && 'status' in result && mayUndoUpdate(error))) throw error;
      if (tries >= this.endpoints.length && isTlsFault(result)) throw error;
      if (patienceMs && (hasTriedAll || nowMs() - startMs > this.attemptMs + (request.waitMs ?? 0) + 2 * patienceMs))
        throw error;
      for (const call of calls) call.setback = error;
      if (tries >= this.endpoints.length) await pause(tries - this.endpoints.length);
    }
    return undefined;
  }

  private noteSuccess(endpoint: Endpoint): void {
    this.owners.served(endpoint);
    this.watchdog?.served(endpoint);
    this.outage.end();
  }

  private noteFailure(endpoint: Endpoint, result: Answer | Breakdown, safety: Safety): ShoalError {
    this.probeAtMs.set(endpoint, nowMs() + PROBE_EVERY_MS);
    endpoint.forgetClock();
    return 'status' in result ? errorOf(result) : unreachable(endpoint, result, safety);
  }

  /** With the key in the query, or else in the path, if that reaches the node as it was sent. */
  private async attemptEitherWay(endpoint: Endpoint, request: Request, flight: Sending): Promise<Outcome> {
    const { key, path } = request.fallback as NonNullable<Request['fallback']>;
    const { calls } = flight;
    if ((this.oldUntilMs.get(endpoint) ?? 0) <= nowMs()) {
      const earlier = calls.map((call) => call.uncertain);
      const result = await this.attempt(endpoint, request, flight);
      if (result === undefined || 'error' in result || !missedKey(result)) return result;
      for (const [at, call] of calls.entries()) call.uncertain = earlier[at];
      const checked = await this.probe(endpoint, { method: 'GET', path: PATH_CHECK });
      if ('error' in checked) return { ...checked, sent: false };
      if (checked.status >= 500) return { error: errorOf(checked), sent: false };
      if (checked.status !== 404) this.oldUntilMs.set(endpoint, nowMs() + OLD_NODE_MS);
      else if (isRewritable(key)) throw new ShoalError('BAD_REPLY', PATH_ADVICE);
      if (calls.some((call) => call.settled)) return undefined;
    }
    return this.attempt(endpoint, { ...request, path }, flight);
  }

  private async attempt(endpoint: Endpoint, request: Request, flight: Sending): Promise<Outcome> {
    const { safety, calls } = flight;
    const allowedMs = this.attemptMs + (request.waitMs ?? 0) + (request.body?.length ?? 0) / UPLOAD_BYTES_PER_MS;
    const silenceMs = Math.ceil(allowedMs);
    // What cannot be repeated is given all the time that its caller has, but later calls go elsewhere.
    const onSilence = safety === 'once' ? () => this.suspect(endpoint) : undefined;
    let { headers } = request;
    if (safety === 'write') {
      if (endpoint.deadline(0) === undefined) {
        const probed = await this.probe(endpoint);
        if ('error' in probed) return { ...probed, sent: false };
        if (calls.some((call) => call.settled)) return undefined;
      }
      // A node that wakes after we have moved on would otherwise put this write over newer ones.
      const deadline = endpoint.deadline(silenceMs);
      if (deadline !== undefined) headers = { ...headers, 'x-cache-deadline': deadline };
    }
    const exchange = endpoint.send({ ...request, headers }, { connectMs: this.attemptMs, silenceMs, onSilence });
    flight.endpoint = endpoint;
    flight.exchange = exchange;
    let waiting = calls.length;
    const leave = (): void => {
      if (--waiting === 0) exchange.cancel();
    };
    for (const call of calls) {
      call.onFail = leave;
      if (safety !== 'read') call.uncertain = true;
    }
    const result = await exchange.result;
    if (waiting > 0) return result;
    // The node may be hung, and callers whose time-outs are short would never find out.
    if (!this.probeAtMs.has(endpoint)) this.probeAtMs.set(endpoint, 0);
    this.watchdog?.suspect();
    return undefined;
  }

  private suspect(endpoint: Endpoint): void {
    if (!this.probeAtMs.has(endpoint)) void this.revive(endpoint);
  }

  private probe(endpoint: Endpoint, request = PROBE): Promise<Answer | Breakdown> {
    return endpoint.send(request, { connectMs: this.attemptMs, silenceMs: this.attemptMs }, true).result;
  }

  private choices(): readonly Endpoint[] {
    const { endpoints, probeAtMs } = this;
    for (const [endpoint, atMs] of probeAtMs) if (atMs <= nowMs()) void this.revive(endpoint);
    const working = probeAtMs.size === 0 ? endpoints : endpoints.filter((endpoint) => !probeAtMs.has(endpoint));
    return working.length > 0 ? working : endpoints;
  }

  private async revive(endpoint: Endpoint): Promise<void> {
    this.probeAtMs.set(endpoint, Number.POSITIVE_INFINITY);
    const result = await this.probe(endpoint);
    if ('status' in result && result.status < 500) this.probeAtMs.delete(endpoint);
    else this.probeAtMs.set(endpoint, nowMs() + PROBE_EVERY_MS);
  }
}

/** Longer each time, and at random so that clients do not come back together. Only the waiting call keeps the process alive. */
export function pause(earlierPauses: number): Promise<void> {
  const ms = Math.min(PAUSE_MS.first * 2 ** earlierPauses, PAUSE_MS.most) * (0.5 + Math.random() / 2);
  return new Promise((resolve) => setTimeout(resolve, ms).unref());
}

function isTlsFault(result: Answer | Breakdown): boolean {
  return 'error' in result && TLS_FAULT.test((result.error as NodeJS.ErrnoException).code ?? '');
}

function unreachable({ origin }: Endpoint, { error, sent }: Breakdown, safety: Safety): ShoalError {
  const outcome = sent && safety !== 'read' ? 'unknown' : undefined;
  // A name with several addresses fails with an error that has a code and no message.
  const reason = error.message || (error as NodeJS.ErrnoException).code;
  const message = `${origin}: ${reason}${outcome ? '; the change may have taken effect' : ''}`;
  return new ShoalError('UNAVAILABLE', message, { cause: error, outcome });
}
