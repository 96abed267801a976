import { createLocalJWKSet, type JSONWebKeySet, type JWTVerifyGetKey } from 'jose';
import type { Log } from '../base/log.js';
import { readAtMost } from '../base/streams.js';

const FETCH_MS_MAX = 5000;
const DOCUMENT_BYTES_MAX = 1024 * 1024;
const FRESH_MS = 10 * 60_000;
/** How long keys outlive an issuer that is down. */
const USABLE_MS = 6 * 3_600_000;
/** Anyone can cause a fetch, with a token that no known key has signed. */
const COOLDOWN_MS = 5000;
const BACKOFF_MS_MIN = 1000;
const BACKOFF_MS_MAX = 30_000;

export interface KeySet {
  /** As the issuer spells it, which may differ from the setting by a final slash. */
  issuer: string;
  getKey: JWTVerifyGetKey;
  fetchedAtMs: number;
}

/** The signing keys of one issuer. jose's remote set would ask an issuer that is down once for every token. */
export class IssuerKeys {
  private keys: KeySet | undefined;
  private fetching: Promise<void> | undefined;
  private nextFetchAtMs = 0;
  private failures = 0;

  constructor(
    private readonly issuer: string,
    private readonly log: Log,
  ) {}

  get isFailing(): boolean {
    return this.failures > 0;
  }

  /** Waits for the issuer only when there are no usable keys. */
  async current(): Promise<KeySet | undefined> {
    if (this.ageMs() > USABLE_MS) await this.refresh();
    else if (this.ageMs() > FRESH_MS) void this.refresh();
    return this.ageMs() > USABLE_MS ? undefined : this.keys;
  }

  /** Does nothing if the last try was too recent. Never rejects. */
  async refresh(): Promise<void> {
    if (performance.now() >= this.nextFetchAtMs) {
      this.fetching ??= this.fetchKeys().finally(() => {
        this.fetching = undefined;
      });
    }
    await this.fetching;
  }

  private ageMs(): number {
    return performance.now() - (this.keys?.fetchedAtMs ?? Number.NEGATIVE_INFINITY);
  }

  private async fetchKeys(): Promise<void> {
    try {
      const base = withoutFinalSlash(this.issuer);
      const { issuer, jwks_uri: keysUrl } = await fetchJson(`${base}/.well-known/openid-configuration`);
      if (typeof issuer !== 'string' || withoutFinalSlash(issuer) !== base) {
        throw new Error(
          `it calls itself ${JSON.stringify(issuer)}, and SHOAL_OIDC_ISSUER or oidc_issuers must say the same`,
        );
      }
      const protocols = ['https:', new URL(base).protocol];
      if (typeof keysUrl !== 'string' || !URL.canParse(keysUrl) || !protocols.includes(new URL(keysUrl).protocol)) {
        throw new Error('its jwks_uri is missing, or is not an https URL');
      }
      const keySet = (await fetchJson(keysUrl)) as unknown as JSONWebKeySet;
      const getKey = createLocalJWKSet(keySet);
      // Still taken, since that is how an issuer withdraws its last key.
      if (keySet.keys.length === 0) this.log.warn({ issuer }, 'the OIDC issuer lists no keys, so every JWT is refused');
      else if (this.keys === undefined || this.isFailing)
        this.log.info({ issuer }, 'fetched the keys of the OIDC issuer');
      this.keys = { issuer, getKey, fetchedAtMs: performance.now() };
      this.failures = 0;
      this.nextFetchAtMs = performance.now() + COOLDOWN_MS;
    } catch (error) {
      const retryMs = Math.min(BACKOFF_MS_MAX, BACKOFF_MS_MIN * 2 ** this.failures++);
      this.nextFetchAtMs = performance.now() + retryMs;
      const { message, cause } = error as Error;
      const fields = { issuer: this.issuer, cause: (cause instanceof Error && cause.message) || message, retryMs };
      this.log.warn(fields, 'could not fetch the keys of the OIDC issuer');
    }
  }
}

export function isSameIssuer(left: string, right: string): boolean {
  return withoutFinalSlash(left) === withoutFinalSlash(right);
}

export function withoutFinalSlash(url: string): string {
  return url.replace(/\/$/, '');
}

async function fetchJson(url: string): Promise<Record<string, unknown>> {
  const response = await fetch(url, { redirect: 'manual', signal: AbortSignal.timeout(FETCH_MS_MAX) });
  const tooLong = (): Error => new Error(`${url} is larger than the limit of ${DOCUMENT_BYTES_MAX} bytes`);
  const bytes = await readAtMost(response.body, DOCUMENT_BYTES_MAX, tooLong);
  if (response.status !== 200) throw new Error(`${url} answered with status ${response.status}`);
  // Unlike toString, the decoder drops a byte-order mark.
  const document = objectIn(new TextDecoder().decode(bytes));
  if (document === undefined) throw new Error(`${url} did not answer with a JSON object`);
  return document;
}

function objectIn(json: string): Record<string, unknown> | undefined {
  try {
    const value = JSON.parse(json);
    return typeof value === 'object' && value !== null ? value : undefined;
  } catch {
    return undefined;
  }
}
