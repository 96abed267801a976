import { TENANT_HEADER } from '../types.js';

export const CALLER_PATH = 'console/api/me';
const TOKEN_ITEM = 'shoal.token';
/** A scan of a large cluster may take this long. */
const USUAL_TIMEOUT_MS = 60_000;
const NO_ANSWER = 'This node does not answer. Check that it is running, or open the console of another node';

export type Query = Record<string, string | number | undefined>;

interface Options {
  method?: string;
  headers?: Record<string, string>;
  body?: BodyInit;
  timeoutMs?: number;
  /** The route says so itself when a failure leaves the outcome open. */
  isAtomic?: boolean;
}

/** The status is 0 if no answer came. */
export class ApiError extends Error {
  constructor(
    readonly status: number,
    message: string,
    /** The request was for a change, which may have been made, or may yet be. */
    readonly isOutcomeUnknown = false,
  ) {
    super(message);
  }
}

export const hasToken = (): boolean => sessionStorage.getItem(TOKEN_ITEM) !== null;

export function setToken(token: string | undefined): void {
  if (token === undefined) sessionStorage.removeItem(TOKEN_ITEM);
  else sessionStorage.setItem(TOKEN_ITEM, token);
}

let shownTenant: string | undefined;

/** The node then refuses requests that would go to another. */
export function setTenant(tenant: string | undefined): void {
  shownTenant = tenant;
}

let onRefused = (): void => {};

/** The caller may no longer be who the page takes it for. */
export function whenRefused(listener: () => void): void {
  onRefused = listener;
}

export function queryText(query: Query): string {
  const pairs = Object.entries(query).flatMap(([name, value]) => (value ? [[name, String(value)]] : []));
  return pairs.length === 0 ? '' : `?${new URLSearchParams(pairs)}`;
}

/** Paths are relative, so that the console also works under a proxy's prefix. */
export async function send(path: string, query: Query, options: Options = {}): Promise<Response> {
  const { timeoutMs = USUAL_TIMEOUT_MS, isAtomic, ...init } = options;
  const token = sessionStorage.getItem(TOKEN_ITEM);
  const headers = { ...init.headers };
  // A header holds one character for each byte.
  if (token !== null) headers.authorization = String.fromCharCode(...new TextEncoder().encode(`Bearer ${token}`));
  if (shownTenant !== undefined && path !== CALLER_PATH) headers[TENANT_HEADER] = encodeURIComponent(shownTenant);
  const isChange = init.method !== undefined && init.method !== 'GET';
  const signal = AbortSignal.timeout(timeoutMs);
  const response = await fetch(path + queryText(query), { ...init, headers, signal }).catch(() => {
    throw new ApiError(0, NO_ANSWER, isChange);
  });
  if (response.ok) return response;
  const { status } = response;
  if ([401, 403, 409].includes(status)) onRefused();
  const body = await response.json().catch(() => undefined);
  const isSure =
    status < 500 || body?.code === 'DRAINING' || (isAtomic && body?.code === 'UNAVAILABLE' && !body.outcome);
  throw new ApiError(status, body?.error ?? `the node answered with status ${status}`, isChange && !isSure);
}

export async function getJson<Body>(path: string, query: Query = {}, options?: Options): Promise<Body> {
  return (await send(path, query, options)).json();
}

export function messageOf(error: unknown): string {
  const text = error instanceof Error ? error.message : String(error);
  return `${text.charAt(0).toUpperCase()}${text.slice(1)}.`;
}
