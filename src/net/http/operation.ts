import type { Socket } from 'node:net';

/** A request with its whole body, the same whether it came by the fast lane or through koa. */
export interface ParsedRequest {
  method: string;
  /** As sent, not decoded, without the query. */
  path: string;
  /** As sent, without the question mark. */
  query: string;
  /** By lower-case name. */
  headers: Readonly<Record<string, string | undefined>>;
  /** Inflated. Left unchanged until the reply is given. */
  body: Uint8Array;
  socket: Socket;
  /** Whether the client has given this request up. Over HTTP/2 the socket does not show that. */
  isCancelled?(): boolean;
  /** Holds the request's id once it has one. */
  state?: { requestId?: string };
}

export interface Reply {
  status: number;
  /** Names and values in turn, Content-Type among them. Content-Length and Date are added. Values are printable ASCII. */
  headers: readonly string[];
  /** A string goes out as UTF-8. Left out on the wire for HEAD. */
  body: Uint8Array | string;
  /** The Content-Length of a reply that is only a head: one to HEAD, or one whose body is streamed after it. */
  bodyBytes?: number;
  /** Goes out as the ETag. It is apart from `headers` so that replies can share those, and their text be reused. */
  version?: number;
}

/** Does its own authentication and turns its own errors into replies, so it never rejects. */
export type Operation = (request: ParsedRequest) => Promise<Reply>;

/** The operation for a method and undecoded path, or undefined if the request is for koa. */
export type LaneRouter = (method: string, path: string) => Operation | undefined;
