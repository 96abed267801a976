import type { IncomingMessage, RequestOptions } from 'node:http';
import { readAtMost } from '../base/streams.js';
import {
  isPlain,
  isRewritable,
  keyTarget,
  missedKey,
  PATH_ADVICE,
  PATH_CHECK,
  pathTarget,
} from '../client/key-target.js';
import { Failure, PassingFailure, UNTRUSTED } from './failure.js';
import { type ListenerKind, type RemoteOptions, type Target, targetOf } from './target.js';

const ANSWER_BYTES_MAX = 2 ** 27;
export const BUSY_STATUSES = [429, 502, 503, 504];
/** How a node, and this program, say that the cluster is not all upgraded. */
export const OUTDATED = 'still on the first release';

export interface Call {
  method?: string;
  /** For a route that ends in a key. The path is then given without the key. */
  key?: string;
  query?: Record<string, string | undefined>;
  accept?: string;
  headers?: Record<string, string>;
  body?: Buffer;
  /** It stores a hash, by a header or in its body. */
  hasHash?: boolean | undefined;
}

export interface Answer {
  status: number;
  type: string;
  body: Buffer;
}

/** One listener of one node. Every method rejects with a `Failure` that says what to look at. */
export class Remote {
  readonly target: Target;
  private isKnownUpgraded = false;

  constructor(kind: ListenerKind, options: RemoteOptions) {
    this.target = targetOf(kind, options, process.env);
  }

  /** `field` is one that a true answer has, so that another program's 200 does not pass for a success. */
  async json<Body>(path: string, field: keyof Body & string, call?: Call): Promise<Body> {
    return this.bodyOf<Body>(await this.send(path, call), field);
  }

  bodyOf<Body>(answer: Answer, field: keyof Body & string): Body {
    const body = parseObject(answer.body);
    if (answer.status !== 200 || !(field in body)) throw this.refusal(answer);
    return body as Body;
  }

  async send(path: string, call: Call = {}): Promise<Answer> {
    const { key } = call;
    if (!this.isKnownUpgraded && (call.hasHash || Number(call.query?.db) > 0)) await this.requireUpgraded();
    const query = Object.entries(call.query ?? {})
      .flatMap(([name, text]) => (text ? `${name}=${encodeURIComponent(text)}` : []))
      .join('&');
    if (key === undefined) return this.exchange(`${path}${query && `?${query}`}`, call);
    const answer = await this.exchange(keyTarget(path, key, query), call);
    if (isPlain(key) || !missedKey(answer)) return answer;
    if (isRewritable(key) && (await this.exchange(PATH_CHECK, {})).status === 404) throw new Failure(PATH_ADVICE);
    return this.exchange(pathTarget(path, key, query), call);
  }

  /**
   * A node of the first release takes every database for 0 and a hash for a string, and does not say so. A scan finds it
   * out: such a node has no scan, and a newer one refuses to scan while any member is of the first release.
   */
  private async requireUpgraded(): Promise<void> {
    const answer = await this.exchange('/v1/scan?limit=1&consistency=one', {});
    const { code, error } = parseObject(answer.body);
    const { url, urlAdvice } = this.target;
    const lack = 'Such a node has only database 0 and no hashes, so nothing was sent; upgrade the cluster';
    if (code === 'NOT_FOUND') throw new Failure(`${url.origin} seems to be ${OUTDATED}. ${lack}, or ${urlAdvice}`);
    const [, names] = String(error).split(OUTDATED);
    if (names) throw new Failure(`a node is ${OUTDATED}${names}. ${lack}`);
    // Only a node that has the route refuses it so.
    this.isKnownUpgraded = answer.status === 200 || code === 'FORBIDDEN' || code === 'UNAVAILABLE';
    if (this.isKnownUpgraded) return;
    const refusal = this.refusal(answer);
    throw BUSY_STATUSES.includes(answer.status) ? new PassingFailure(refusal.message) : refusal;
  }

  /** The path goes out as it is given. `fetch` would drop the keys `.` and `..` from it. */
  private async exchange(path: string, { method = 'GET', accept = '*/*', headers, body }: Call): Promise<Answer> {
    const { url, credentials, tls, timeoutMs } = this.target;
    const { request } = await (url.protocol === 'https:' ? import('node:https') : import('node:http'));
    const options: RequestOptions = {
      method,
      path: `${url.pathname.replace(/\/+$/, '')}${path}`,
      headers: { ...headers, accept, ...(credentials && { authorization: credentials.header }) },
      timeout: timeoutMs,
      ...tls,
    };
    try {
      return await new Promise<Answer>((resolve, reject) => {
        const outgoing = request(url, options, (incoming) => {
          readAnswer(incoming).then((answer) => {
            resolve(answer);
            // A refused upload need not be finished.
            if (!outgoing.writableFinished) outgoing.destroy();
          }, reject);
        });
        outgoing.on('error', reject).on('timeout', () => {
          reject(new Error(`it was silent for ${timeoutMs / 1000} s (--timeout)`));
          outgoing.destroy();
        });
        outgoing.end(body);
      });
    } catch (error) {
      throw new PassingFailure(`no answer from ${url.origin}: ${this.causeOf(error as NodeJS.ErrnoException)}`);
    }
  }

  refusal(answer: Answer): Failure {
    const { url, urlAdvice, kind, credentials } = this.target;
    const { error } = parseObject(answer.body);
    if (answer.status === 401) {
      const advice = credentials ? `check ${credentials.source}` : 'set SHOAL_TOKEN';
      return new Failure(`${url.origin} refused the request: ${error ?? 'no valid credentials'}; ${advice}`);
    }
    if (typeof error === 'string' && answer.status !== 404) return new Failure(`${error} (${answer.status})`);
    if (answer.status >= 500) return new Failure(`${url.origin} answered ${answer.status}; is a node up behind it?`);
    return new Failure(`${url.origin} does not answer like shoal's ${kind} listener (${answer.status}); ${urlAdvice}`);
  }

  private causeOf({ code = '', message }: NodeJS.ErrnoException): string {
    const { url, urlSource, urlAdvice } = this.target;
    if (code === 'ECONNREFUSED') return `nothing listens there; start the node or ${urlAdvice}`;
    if (code === 'ENOTFOUND' || code === 'EAI_AGAIN') return `the name does not resolve; check ${urlSource}`;
    if (UNTRUSTED.test(code)) return `its certificate is not trusted (${message}); give its CA as --ca or SHOAL_CA`;
    if (message.includes('wrong version number')) return `it does not speak TLS; use http:// in ${urlSource}`;
    if (code.startsWith('ERR_OSSL')) return `the client certificate and key are not a usable pair (${code})`;
    if (code.startsWith('HPE_')) return `it does not speak HTTP; check ${urlSource}`;
    if (!/^(ECONNRESET$|EPIPE$|ERR_SSL_.*ALERT)/.test(code)) return message.trim() || code;
    const need = url.protocol === 'https:' ? 'another client certificate (--cert)' : 'https://';
    return `it closed the connection; it may have stopped, or need ${need}`;
  }
}

/** Whole, so that half a value never reaches a pipe. */
async function readAnswer(incoming: IncomingMessage): Promise<Answer> {
  return {
    status: incoming.statusCode ?? 0,
    type: incoming.headers['content-type'] ?? '',
    body: await readAtMost(incoming, ANSWER_BYTES_MAX),
  };
}

/** Empty unless the bytes are a JSON object. */
export function parseObject(bytes: Buffer): Record<string, unknown> {
  try {
    return Object(JSON.parse(bytes.toString()));
  } catch {
    return {};
  }
}

/** A wrong URL gives 404 too, and must not pass for a miss. */
export function isMiss({ status, body }: Answer): boolean {
  return status === 404 && parseObject(body).error === 'key not found';
}
