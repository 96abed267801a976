import http, { type IncomingHttpHeaders } from 'node:http';
import https, { type RequestOptions } from 'node:https';
import querystring from 'node:querystring';
import { clearTimeout, nowMs, setTimeout } from './clock.js';
import type { Credentials } from './credentials.js';
import { badRequest } from './errors.js';
import { type ClientOptions, TIMER_MS_MAX } from './options.js';

/** For each node, and as many again for the requests that wait for a lease. */
export const SOCKETS_MAX = 256;
/** Below the idle limits of a node and of common load balancers, so that neither closes a socket as we reuse it. */
const IDLE_MS = 30_000;
/** Well above the longest that a node gives, which has 32 MiB of values. */
const ANSWER_BYTES_MAX = 128 * 1024 * 1024;

export interface Request {
  method: string;
  /** Sent as it is: a URL parser would remove the keys `.` and `..`. */
  path: string;
  headers?: Record<string, string>;
  body?: Buffer | string;
  /** How long the node may rightly stay silent. Such requests have their own sockets, so that they hold up no others. */
  waitMs?: number;
  /** It has sockets of its own too, so that it waits for no other. */
  isUrgent?: boolean;
  /** If `path` has its key in the query: the key, and the path for a node that does not look there. */
  fallback?: { key: string; path: string } | undefined;
}

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  body: Buffer;
}

export interface Breakdown {
  error: Error;
  /** False if the request cannot have reached the node. */
  sent: boolean;
}

export interface Exchange {
  readonly result: Promise<Answer | Breakdown>;
  cancel(): void;
}

export interface Patience {
  connectMs: number;
  silenceMs: number;
  /** If given, silence is only reported, and the request goes on waiting. */
  onSilence?: (() => void) | undefined;
}

/** One node's URL and the connections to it. An idle connection does not keep the process alive. */
export class Endpoint {
  readonly origin: string;
  private readonly target: http.RequestOptions;
  private readonly basePath: string;
  private readonly secure: boolean;
  private readonly tls: ClientOptions['tls'];
  private readonly headers: Record<string, string> = {};
  private readonly agents: { prompt: http.Agent; waiting: http.Agent; urgent: http.Agent };
  private answers = 0;
  private clock: { id: string; aheadMs: number } | undefined;

  constructor(
    text: string,
    { token, tls }: ClientOptions,
    private readonly credentials: Credentials,
  ) {
    const url = URL.canParse(text) ? new URL(text) : undefined;
    // The text stays out of the message, since it may hold a password.
    if (url?.protocol !== 'http:' && url?.protocol !== 'https:') {
      throw badRequest('each of urls must be a URL that starts with http:// or https://');
    }
    this.origin = url.origin;
    this.tls = tls;
    this.secure = url.protocol === 'https:';
    if (tls && !this.secure) throw badRequest(`tls is set, but ${url.origin} is not an https URL`);
    this.basePath = url.pathname.replace(/\/$/, '');
    this.target = { host: url.hostname.replace(/^\[|\]$/g, ''), port: url.port || undefined };
    if (!token && url.username) {
      // Unlike decodeURIComponent, this takes a password that holds a bare percent sign.
      const pair = querystring.unescape(`${url.username}:${url.password}`);
      this.headers.authorization = `Basic ${Buffer.from(pair).toString('base64')}`;
    }
    const settings = { ...tls, keepAlive: true, maxSockets: SOCKETS_MAX, timeout: IDLE_MS };
    const Agent = this.secure ? https.Agent : http.Agent;
    this.agents = { prompt: new Agent(settings), waiting: new Agent(settings), urgent: new Agent(settings) };
  }

  /** A time on the node's own clock that is at most `afterMs` from now, if the node has told us its clock. */
  deadline(afterMs: number): string | undefined {
    return this.clock && `${Math.floor(nowMs() + this.clock.aheadMs + afterMs)} ${this.clock.id}`;
  }

  forgetClock(): void {
    this.clock = undefined;
  }

  /** With `background`, waiting for the answer does not keep the process alive. */
  send({ method, path, headers, body, waitMs, isUrgent }: Request, patience: Patience, background = false): Exchange {
    if (this.credentials.header !== undefined) this.headers.authorization = this.credentials.header;
    const request = (this.secure ? https : http).request({
      ...this.target,
      method,
      path: this.basePath + path,
      headers: { ...this.headers, ...headers, 'content-length': body === undefined ? 0 : Buffer.byteLength(body) },
      agent: isUrgent ? this.agents.urgent : waitMs ? this.agents.waiting : this.agents.prompt,
    });
    let cancel = (): void => {};
    const result = new Promise<Answer | Breakdown>((resolve) => {
      let sent = false;
      let ended = false;
      let timer: NodeJS.Timeout | undefined;
      const end = (outcome: Answer | Breakdown): void => {
        ended = true;
        clearTimeout(timer);
        resolve(outcome);
      };
      const breakOff = (error: Error): void => {
        if (ended) return;
        end({ error, sent });
        request.destroy();
      };
      const allow = (ms: number, then = (): void => breakOff(new Error(`silent for ${ms} ms`))): void => {
        clearTimeout(timer);
        if (!ended) timer = setTimeout(then, Math.min(ms, TIMER_MS_MAX)).unref();
      };
      // The agent queues a request for as long as all its sockets are taken, which a hung node can make for ever.
      const awaitSocket = (answersBefore: number): void =>
        allow(patience.connectMs + (waitMs ?? 0), () =>
          this.answers > answersBefore ? awaitSocket(this.answers) : breakOff(new Error('no connection came free')),
        );
      const start = (): void => {
        sent = true;
        allow(patience.silenceMs, patience.onSilence);
      };
      awaitSocket(this.answers);
      cancel = () => breakOff(new Error('cancelled'));
      request.on('error', breakOff);
      request.on('socket', (socket) => {
        if (background) socket.unref();
        if (!socket.connecting) return start();
        allow(patience.connectMs);
        socket.once(this.secure ? 'secureConnect' : 'connect', start);
      });
      request.on('response', (response) => {
        const chunks: Buffer[] = [];
        let bytes = 0;
        this.answers++;
        this.readClock(response.headers['x-cache-clock']);
        response.on('error', breakOff);
        response.on('data', (chunk: Buffer) => {
          bytes += chunk.length;
          if (bytes > ANSWER_BYTES_MAX) return breakOff(new Error(`its answer is over ${ANSWER_BYTES_MAX} bytes long`));
          chunks.push(chunk);
          timer?.refresh();
        });
        response.on('end', () => {
          if (ended) return;
          const whole = chunks.length === 1 ? chunks[0] : Buffer.concat(chunks);
          end({ status: response.statusCode ?? 0, headers: response.headers, body: whole });
        });
      });
    });
    request.end(body);
    return { result, cancel };
  }

  /** What it takes to open a WebSocket at this path, as a request would go. */
  upgrade(path: string): { url: string; options: RequestOptions } {
    if (this.credentials.header !== undefined) this.headers.authorization = this.credentials.header;
    return { url: this.origin + this.basePath + path, options: { ...this.tls, headers: { ...this.headers } } };
  }

  close(): void {
    for (const agent of Object.values(this.agents)) agent.destroy();
  }

  private readClock(header: string | string[] | undefined): void {
    if (typeof header !== 'string') return;
    const [ms, id] = header.split(' ');
    this.clock = { id, aheadMs: Number(ms) - nowMs() };
  }
}
