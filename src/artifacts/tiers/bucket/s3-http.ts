// Signed requests over node:http, which streams both ways under back-pressure and follows no redirect.
import http, { type ClientRequest, type IncomingMessage } from 'node:http';
import https from 'node:https';
import { AwsV4Signer } from 'aws4fetch';
import { systemRuntime, within } from '../../../base/runtime.js';
import { readAtMost } from '../../../base/streams.js';
import type { BucketAccess } from './credentials/open.js';
import type { Keys } from './credentials/types.js';

const TEXT_BYTES_MAX = 4 * 1024 * 1024;
/** Below the time after which S3 closes an idle connection. */
const IDLE_SOCKET_MS = 4000;
const PASSING_CODES = ['InternalError', 'OperationAborted', 'RequestTimeout', 'ServiceUnavailable', 'SlowDown'];
const EXPIRY_CODES = ['ExpiredToken', 'InvalidAccessKeyId', 'InvalidToken', 'TokenRefreshRequired'];
const ENTITIES: Record<string, string> = { amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" };

/** The bucket failed. The message is safe to log. */
export class BucketError extends Error {
  constructor(
    message: string,
    /** S3's code, such as `NoSuchKey`, or the system's, or `Timeout`. */
    readonly code: string,
    /** 0 if there was no answer. */
    readonly status = 0,
  ) {
    super(message);
  }
}

/** Whether the same request may well succeed later. S3 can send these codes with 200, 400 or 409. */
export function isPassing({ status, code }: BucketError): boolean {
  return status === 0 || status === 429 || status >= 500 || PASSING_CODES.includes(code) || EXPIRY_CODES.includes(code);
}

export interface S3Request {
  method: 'GET' | 'PUT' | 'POST' | 'DELETE';
  /** It needs no escaping. */
  path: string;
  query?: Record<string, string>;
  headers?: Record<string, string>;
  /** A chunk may be used again once the next is asked for. */
  body?: { length: number; chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array> };
  /** The longest wait for any one step. */
  timeoutMs: number;
}

export class S3Http {
  private readonly transport: typeof http | typeof https;
  private readonly agent: http.Agent;
  private readonly signingKeys = new Map<string, ArrayBuffer>();

  constructor(
    private readonly origin: string,
    private readonly access: BucketAccess,
  ) {
    this.transport = origin.startsWith('https:') ? https : http;
    this.agent = new this.transport.Agent({ keepAlive: true, maxFreeSockets: 32, timeout: IDLE_SOCKET_MS });
  }

  /**
   * Gives an answer of 2xx, whose body the caller must read or destroy. Any other is a `BucketError`.
   * A failure to read the request's own body is not the bucket's, and is thrown as it is.
   */
  async send({ method, path, query = {}, headers = {}, body, timeoutMs }: S3Request): Promise<IncomingMessage> {
    const search = Object.entries(query).map(([name, value]) => `${name}=${encodeURIComponent(value)}`);
    const url = `${this.origin}${path}${search.length > 0 ? '?' : ''}${search.join('&')}`;
    const keys = await this.keys(timeoutMs);
    // The signer adds a key each day and after each renewal, and never removes one.
    if (this.signingKeys.size > 2) this.signingKeys.clear();
    const signer = new AwsV4Signer({
      ...keys,
      region: this.access.region,
      service: 's3',
      cache: this.signingKeys,
      method,
      url,
      headers,
    });
    const sent: Record<string, string> = method === 'GET' ? {} : { 'content-length': String(body?.length ?? 0) };
    (await signer.sign()).headers.forEach((value: string, name: string) => {
      sent[name] = value;
    });
    const request = this.transport.request(url, { method, headers: sent, agent: this.agent });
    const answered = new Promise<IncomingMessage>((resolve, reject) => {
      request.on('response', resolve).on('error', (error) => reject(asBucketError(error)));
    });
    try {
      // A refusal can come before the body has gone.
      const isSent = await Promise.race([answered.then(() => false), pour(request, body, timeoutMs)]);
      const response = await limited(answered, timeoutMs);
      if (!isSent) response.once('close', () => request.writableFinished || request.destroy());
      const status = response.statusCode ?? 0;
      if (status >= 200 && status < 300) return response;
      const refusal = this.refusalOf(response, await textOf(response, timeoutMs));
      if (EXPIRY_CODES.includes(refusal.code)) this.access.credentials.noteExpired(keys);
      throw refusal;
    } catch (error) {
      request.destroy();
      throw error;
    }
  }

  refusalOf(response: IncomingMessage, xml: string): BucketError {
    return refusalOf(response, xml, this.access.credentials.name);
  }

  close(): void {
    this.agent.destroy();
    this.access.credentials.close();
  }

  private async keys(timeoutMs: number): Promise<Keys> {
    const { credentials } = this.access;
    const failure = (cause: string): Error =>
      new BucketError(`${credentials.name} gives no credentials: ${cause}`, 'NoCredentials');
    const keys = await within(systemRuntime, timeoutMs, credentials.keys()).catch((error) => {
      throw failure(error.message);
    });
    if (keys === 'waiting') throw failure(`no answer within ${timeoutMs} ms`);
    return keys;
  }
}

async function pour(request: ClientRequest, body: S3Request['body'], timeoutMs: number): Promise<true> {
  for await (const chunk of body?.chunks ?? []) {
    const written = new Promise<void>((resolve, reject) => {
      request.write(chunk, (error) => (error ? reject(error) : resolve()));
    });
    await limited(written, timeoutMs);
  }
  request.end();
  return true;
}

/** Only the waits for the bucket are timed, so a slow reader does not count against it. */
export async function* piecesOf(response: IncomingMessage, timeoutMs: number): AsyncGenerator<Buffer> {
  const pieces = response[Symbol.asyncIterator]();
  try {
    for (;;) {
      const piece = await limited(pieces.next(), timeoutMs);
      if (piece.done) return;
      yield piece.value;
    }
  } finally {
    response.destroy();
  }
}

export async function textOf(response: IncomingMessage, timeoutMs: number): Promise<string> {
  const tooLong = (): Error => new BucketError('its answer is too long to be from S3', 'BadAnswer');
  return (await readAtMost(piecesOf(response, timeoutMs), TEXT_BYTES_MAX, tooLong)).toString();
}

/** The text of each element of that name. S3's answers are flat enough for this. */
export function elementsOf(xml: string, name: string): string[] {
  return [...xml.matchAll(new RegExp(`<${name}>([^<]*)</${name}>`, 'g'))].map(([, text]) =>
    text.replace(/&(?:#(\d{1,5}|x[\da-fA-F]{1,4})|(\w+));/g, (all, code, entity) =>
      code ? String.fromCharCode(Number(`0${code}`)) : (ENTITIES[entity] ?? all),
    ),
  );
}

/** Takes only the code from the answer, because the rest can quote the request's credentials. */
function refusalOf({ statusCode: status = 0, headers }: IncomingMessage, xml: string, signer: string): BucketError {
  const code = /^[\w.]{1,64}$/.exec(elementsOf(xml, 'Code')[0] ?? '')?.[0] ?? 'without a code';
  const region = /^[\w-]{1,32}$/.exec(
    String(headers['x-amz-bucket-region'] ?? elementsOf(xml, 'Region')[0] ?? ''),
  )?.[0];
  let advice = '';
  if (code === 'NoSuchBucket') advice = '; create the bucket or correct SHOAL_S3_URL';
  else if (code === 'RequestTimeTooSkewed') advice = "; set this machine's clock";
  else if ((status >= 300 && status < 400) || code === 'AuthorizationHeaderMalformed') {
    advice = `; SHOAL_S3_URL and AWS_REGION must name the bucket's own endpoint and region${region ? `, ${region}` : ''}`;
  } else if (status === 401 || status === 403 || code.endsWith('Token')) {
    advice = `; check ${signer} and the permissions`;
  }
  return new BucketError(`it answered ${status} ${code}${advice}`, code, status);
}

function asBucketError(error: Error & { code?: unknown }): BucketError {
  if (error instanceof BucketError) return error;
  return new BucketError(`the connection failed with ${error.code ?? error.message}`, String(error.code));
}

/** Rejects with a `BucketError` only. */
export function limited<T>(step: Promise<T>, timeoutMs: number): Promise<T> {
  return new Promise((resolve, reject) => {
    const giveUp = (): void => reject(new BucketError(`it gave no answer within ${timeoutMs} ms`, 'Timeout'));
    // After a pause of this node the timer fires before the answer that came meanwhile is read.
    const timer = setTimeout(() => setImmediate(giveUp), timeoutMs);
    step.then(resolve, (error) => reject(asBucketError(error))).finally(() => clearTimeout(timer));
  });
}
