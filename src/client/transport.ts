import { Balancer } from './balancer.js';
import type { Call } from './call.js';
import { nowMs, setTimeout } from './clock.js';
import { Credentials } from './credentials.js';
import { type Answer, type Breakdown, Endpoint, type Request } from './endpoint.js';
import { badRequest, errorOf, ShoalError } from './errors.js';
import { isRewritable, missedKey, PATH_ADVICE, PATH_CHECK } from './key-target.js';
import type { Monitor } from './monitor.js';
import { type ClientOptions, timerMs } from './options.js';
import { Outage } from './outage.js';
import { type Delivery, Watchdog } from './watchdog.js';

const PAUSE_MS = { first: 20, most: 500 };
/** With `failOpen`, the silence after which all nodes are checked, and the time that they have to answer. */
const PATIENCE_MS = 500;
/** For so long a node that wanted keys in the path is not offered one in the query. */
const OLD_NODE_MS = 60_000;
/** The slowest upload that is not taken for a hung node. */
const UPLOAD_BYTES_PER_MS = 500;
/** Waiting does not mend these. */
const TLS_FAULT = /CERT|^ERR_(TLS|SSL)_|^UNABLE_TO_|^EPROTO$/;

/**
 * What a second copy of a request would do. A `read` changes no value. A `write` leaves the same value, unless the
 * first copy comes late, so it carries a deadline. One that is `repeatable` cannot bring back an old value.
 * `once` must never be repeated.
 */
export type Safety = 'read' | 'write' | 'repeatable' | 'once';

/** We set a key to 5 and hear no clear answer. Another client increments it to 6. A second try would put 5 back. */
export const mayUndoUpdate = ({ code, outcome }: Partial<ShoalError>): boolean =>
  code === 'UNAVAILABLE' && outcome === 'unknown';

type Waiter = Pick<Call<unknown>, 'settled' | 'uncertain' | 'setback' | 'onFail' | 'fail'>;

/** Nothing if every caller has given up. */
type Outcome = Answer | Breakdown | undefined;

interface Sending extends Delivery {
  readonly safety: Safety;
  readonly calls: readonly Waiter[];
}

/** Sends a request, and sends it again to another node for as long as that is safe. */
export class Transport {
  readonly timeoutMs: number;
  private readonly credentials: Credentials;
  private readonly outage: Outage;
  /** Only with `failOpen`. */
  readonly watchdog: Watchdog | undefined;
  private readonly attemptMs: number;
  readonly endpoints: Endpoint[];
  readonly balancer: Balancer;
  private readonly oldUntilMs = new Map<Endpoint, number>();

  constructor(options: ClientOptions, monitor: Monitor) {
    const urls = [options.urls ?? 'http://127.0.0.1:8080'].flat();
    if (urls.length === 0) throw badRequest('urls must name at least one node');
    this.timeoutMs = timerMs('timeout', options.timeout ?? 10_000);
    this.attemptMs = timerMs('attemptTimeout', options.attemptTimeout ?? Math.min(3000, this.timeoutMs / 3));
    this.credentials = new Credentials(options.token, this.timeoutMs);
    this.endpoints = urls.map((url) => new Endpoint(url, options, this.credentials));
    this.balancer = new Balancer(this.endpoints, this.attemptMs);
    this.outage = new Outage(monitor);
    if (typeof (options.failOpen ?? false) !== 'boolean') throw badRequest('failOpen must be true or false');
    if (!options.failOpen) return;
    const patienceMs = options.attemptTimeout ? this.attemptMs : Math.min(PATIENCE_MS, this.attemptMs);
    this.watchdog = new Watchdog(this.endpoints, this.outage, Math.min(patienceMs, this.timeoutMs), {
      works: (endpoint) => this.balancer.noteUp(endpoint),
      fails: (endpoint, result) => this.noteFailure(endpoint, result, 'read'),
    });
  }

  /** What every call fails with at once, if anything. */
  get refusal(): ShoalError | undefined {
    return this.watchdog && this.outage.error;
  }

  /**
   * Tries until a node gives an answer that another try would not change. It gives nothing as soon as one of `calls`
   * has ended between tries, since a change that its caller gave up must not be sent again. Only the first try goes
   * to `first`: after a failure, any node that works will do.
   */
  send(request: Request, safety: Safety, calls: readonly Waiter[], first?: Endpoint): Promise<Answer | undefined> {
    const delivery = { safety, calls };
    const answer = this.tryNodes(request, delivery, first);
    return this.watchdog ? this.watchdog.follow(delivery, answer) : answer;
  }

  close(): void {
    this.watchdog?.close();
    for (const endpoint of this.endpoints) endpoint.close();
  }

  private async tryNodes(request: Request, delivery: Sending, first?: Endpoint): Promise<Answer | undefined> {
    const { credentials, watchdog } = this;
    const { safety, calls } = delivery;
    // Set for a read under `failOpen`, where a miss is better than a long wait.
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
      const endpoint = first && tries === 1 ? first : this.balancer.choose();
      const earlier = calls.map((call) => call.uncertain);
      const result = await (request.fallback
        ? this.attemptEitherWay(endpoint, request, delivery)
        : this.attempt(endpoint, request, delivery));
      if (result === undefined) return undefined;
      // A refused try changed nothing, so each call is only as uncertain as it was before.
      const noteRefusal = (): void => {
        for (const [at, call] of calls.entries()) call.uncertain = earlier[at];
      };
      if ('status' in result && !(result.status >= 502 && result.status <= 504)) {
        this.balancer.noteUp(endpoint);
        if (result.status < 300) this.noteSuccess(endpoint);
        else if (result.status < 500) noteRefusal();
        if (result.status !== 401 || !credentials.refused(header) || unauthorized) return result;
        unauthorized = { header, answer: result };
        continue;
      }
      const error = this.noteFailure(endpoint, result, safety);
      const hasTriedAll = tries >= Math.max(this.endpoints.length, 2);
      if (watchdog) watchdog.suspect();
      else if (hasTriedAll && this.balancer.hasAllFailed) this.outage.begin(error);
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
    this.balancer.noteServed(endpoint);
    this.watchdog?.served(endpoint);
    this.outage.end();
  }

  private noteFailure(endpoint: Endpoint, result: Answer | Breakdown, safety: Safety): ShoalError {
    this.balancer.noteDown(endpoint);
    endpoint.forgetClock();
    return 'status' in result ? errorOf(result) : unreachable(endpoint, result, safety);
  }

  /** With the key in the query, or else in the path, if that reaches the node as it was sent. */
  private async attemptEitherWay(endpoint: Endpoint, request: Request, delivery: Sending): Promise<Outcome> {
    const { key, path } = request.fallback as NonNullable<Request['fallback']>;
    const { calls } = delivery;
    if ((this.oldUntilMs.get(endpoint) ?? 0) <= nowMs()) {
      const earlier = calls.map((call) => call.uncertain);
      const result = await this.attempt(endpoint, request, delivery);
      if (result === undefined || 'error' in result || !missedKey(result)) return result;
      for (const [at, call] of calls.entries()) call.uncertain = earlier[at];
      const checked = await this.balancer.probe(endpoint, { method: 'GET', path: PATH_CHECK });
      if ('error' in checked) return { ...checked, sent: false };
      if (checked.status >= 500) return { error: errorOf(checked), sent: false };
      if (checked.status !== 404) this.oldUntilMs.set(endpoint, nowMs() + OLD_NODE_MS);
      else if (isRewritable(key)) throw new ShoalError('BAD_REPLY', PATH_ADVICE);
      if (calls.some((call) => call.settled)) return undefined;
    }
    return this.attempt(endpoint, { ...request, path }, delivery);
  }

  private async attempt(endpoint: Endpoint, request: Request, delivery: Sending): Promise<Outcome> {
    const { safety, calls } = delivery;
    const allowedMs = this.attemptMs + (request.waitMs ?? 0) + (request.body?.length ?? 0) / UPLOAD_BYTES_PER_MS;
    const silenceMs = Math.ceil(allowedMs);
    // What cannot be repeated is given all the time that its caller has, but later calls go elsewhere.
    const onSilence = safety === 'once' ? () => this.balancer.suspect(endpoint) : undefined;
    let { headers } = request;
    if (safety === 'write') {
      if (endpoint.deadline(0) === undefined) {
        const probed = await this.balancer.probe(endpoint);
        if ('error' in probed) return { ...probed, sent: false };
        if (calls.some((call) => call.settled)) return undefined;
      }
      // We send 1 to A, which hangs. We send 1 to B, and later 2. A wakes, and must not store 1 over 2.
      const deadline = endpoint.deadline(silenceMs);
      if (deadline !== undefined) headers = { ...headers, 'x-cache-deadline': deadline };
    }
    const exchange = endpoint.send({ ...request, headers }, { connectMs: this.attemptMs, silenceMs, onSilence });
    delivery.endpoint = endpoint;
    delivery.exchange = exchange;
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
    this.balancer.suspectLater(endpoint);
    this.watchdog?.suspect();
    return undefined;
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
