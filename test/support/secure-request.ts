import { type ClientHttp2Session, type ClientHttp2Stream, connect, type OutgoingHttpHeaders } from 'node:http2';
import { type Agent, request } from 'node:https';
import type { ConnectionOptions } from 'node:tls';

export interface SecureAnswer {
  status: number;
  headers: Record<string, unknown>;
  body: Buffer;
}

export interface SecureRequest {
  method?: string;
  headers?: OutgoingHttpHeaders;
  body?: string | Buffer;
}

export function connectHttp2(port: number, tls: ConnectionOptions): ClientHttp2Session {
  // Its streams report the same errors.
  return connect(`https://127.0.0.1:${port}`, { ...tls, maxSessionMemory: 1000 }).on('error', () => {});
}

export function answerOf(stream: ClientHttp2Stream): Promise<SecureAnswer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = [];
    stream.on('error', reject).on('close', () => reject(new Error(`closed with code ${stream.rstCode}`)));
    stream.on('response', (headers) => {
      stream.on('data', (chunk) => chunks.push(chunk));
      stream.on('end', () => resolve({ status: Number(headers[':status']), headers, body: Buffer.concat(chunks) }));
    });
  });
}

export function overHttp2(session: ClientHttp2Session, path: string, options: SecureRequest = {}) {
  const { method = 'GET', headers, body } = options;
  const stream = session.request({ ':method': method, ':path': path, ...headers }, { endStream: body === undefined });
  if (body !== undefined) stream.end(body);
  return answerOf(stream);
}

/** HTTP/1.1, on a connection of its own unless `tls` has an agent. */
export function overHttps(
  port: number,
  tls: ConnectionOptions & { agent?: Agent },
  path: string,
  options: SecureRequest = {},
) {
  const { method, headers, body } = options;
  return new Promise<SecureAnswer>((resolve, reject) => {
    const target = { agent: false, ...tls, host: '127.0.0.1', port, path, method };
    request({ ...target, headers: { connection: 'keep-alive', ...headers } }, (response) => {
      response.toArray().then((chunks) => {
        resolve({ status: Number(response.statusCode), headers: response.headers, body: Buffer.concat(chunks) });
      }, reject);
    })
      .on('error', reject)
      .end(body);
  });
}
