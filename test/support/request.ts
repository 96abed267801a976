import { Agent, request as httpRequest, type IncomingHttpHeaders } from 'node:http';

export interface RequestOptions {
  method?: string;
  /** `undefined` leaves a header out. */
  headers?: Record<string, string | undefined>;
  body?: string | Uint8Array;
  /** Sent as the body, with its content type. */
  json?: unknown;
  timeoutMs?: number;
}

export interface Answer {
  status: number;
  headers: IncomingHttpHeaders;
  body: Buffer;
  readonly text: string;
  // biome-ignore lint/suspicious/noExplicitAny: tests assert the shape themselves
  readonly json: any;
}

// Idle connections go before any server would close them.
const sharedAgent = new Agent({ keepAlive: true, timeout: 2000 });

/** One HTTP request. `path` goes out exactly as given. */
export function request(origin: string, path: string, options: RequestOptions = {}): Promise<Answer> {
  const { timeoutMs = 60_000 } = options;
  const isJson = options.json !== undefined;
  const body = isJson ? JSON.stringify(options.json) : options.body;
  const headers = Object.entries({
    'content-type': isJson ? 'application/json' : undefined,
    ...options.headers,
  }).filter(([, value]) => value !== undefined);
  return new Promise((resolve, reject) => {
    const outgoing = httpRequest(origin, {
      path,
      method: options.method ?? (body === undefined ? 'GET' : 'POST'),
      headers: Object.fromEntries(headers),
      agent: sharedAgent,
    });
    // An AbortSignal would outlive the request, and a load makes thousands each second.
    const timer = setTimeout(() => outgoing.destroy(new Error(`no whole answer within ${timeoutMs} ms`)), timeoutMs);
    outgoing.on('close', () => clearTimeout(timer));
    outgoing.on('error', reject).on('response', (incoming) => {
      const chunks: Buffer[] = [];
      incoming.on('error', reject).on('data', (chunk) => chunks.push(chunk));
      incoming.on('end', () =>
        resolve({
          status: incoming.statusCode as number,
          headers: incoming.headers,
          body: Buffer.concat(chunks),
          get text() {
            return this.body.toString();
          },
          get json() {
            return JSON.parse(this.text);
          },
        }),
      );
    });
    outgoing.end(body);
  });
}
