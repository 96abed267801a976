import type { KeyObject } from 'node:crypto';
import { decodeJwt } from 'jose';
import { LRUCache } from 'lru-cache';
import type { Access } from '../../../auth/access.js';
import { bearerHeaderOf } from '../../../auth/identity.js';
import { withoutFinalSlash } from '../../../auth/issuer-keys.js';
import { digestOfHeader, digestsOf } from '../../../auth/tokens.js';
import { SettingError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import { systemRuntime } from '../../../base/runtime.js';
import type { Configuration } from '../../../settings/read.js';
import { Delegate } from './delegate.js';
import { readPublicKeys } from './public-keys.js';
import { type TuistClient, TuistServer } from './server.js';

const FORMER_TOKENS_MAX = 10_000;
const ISSUERS_MAX = 1000;
const NEEDING_URL = ['tuistJwtSecret', 'tuistJwtPublicKey', 'tuistClientId', 'tuistClientSecret'] as const;

/** Present when a Tuist server decides on the tokens that are not shoal's. */
export interface Delegation {
  delegate: Delegate;
  /** Whether the header holds a bearer token that is none of shoal's secrets, valid or not. */
  mayPassOn(authorization: string): boolean;
}

/** `peerSecrets` are all that this node shows or accepts. Throws a `SettingError`. */
export function openDelegation(
  configuration: Configuration,
  access: Pick<Access, 'follow'>,
  peerSecrets: readonly (string | undefined)[],
  log: Log,
): Delegation | undefined {
  const { settings, sources } = configuration;
  const { tuistUrl, tuistJwtSecret, authToken, oidcIssuer } = settings;
  if (tuistUrl === undefined) {
    const given = NEEDING_URL.find((key) => settings[key] !== undefined);
    if (given === undefined) return undefined;
    throw new SettingError(`${sources[given]} needs ${sources.tuistUrl}`);
  }
  const server = new TuistServer(tuistUrl, log, clientOf(configuration));
  const keys = { secret: tuistJwtSecret, publicKeys: publicKeysOf(configuration) };
  if (!server.introspects && keys.secret === undefined && keys.publicKeys === undefined) {
    log.warn(
      {},
      `Tuist's CLI sends cache tokens, which are refused without ${sources.tuistClientId} or ${sources.tuistJwtPublicKey}`,
    );
  }
  const secrets = new Set([authToken, ...peerSecrets].flatMap((secret) => (secret ? bearerHeaderOf(secret) : [])));
  // A token that has left the auth file is still sent by some client, and may be valid on another node.
  const formerTokens = new LRUCache<string, true>({ max: FORMER_TOKENS_MAX });
  let digests = new Set<string>();
  // Issuers that have left the auth file stay here, for the same reason.
  const issuers = new LRUCache<string, true>({ max: ISSUERS_MAX });
  access.follow((policy) => {
    for (const url of [oidcIssuer, ...policy.oidcIssuers.map((issuer) => issuer.url)]) {
      if (url !== undefined) issuers.set(withoutFinalSlash(url), true);
    }
    const current = digestsOf(policy.tokens);
    for (const digest of digests) if (!current.has(digest)) formerTokens.set(digest, true);
    digests = current;
  });
  return {
    delegate: new Delegate(server, keys, systemRuntime),
    mayPassOn(authorization) {
      const token = /^Bearer[ \t]+(\S+)$/i.exec(authorization)?.[1];
      if (token === undefined) return false;
      const header = `Bearer ${token}`;
      const digest = digestOfHeader(header);
      if (secrets.has(header) || digests.has(digest) || formerTokens.has(digest)) return false;
      return !issuers.has(issuerOf(token));
    },
  };
}

function clientOf({ settings, sources }: Configuration): TuistClient | undefined {
  const { tuistClientId: id, tuistClientSecret: secret } = settings;
  if (id !== undefined && secret !== undefined) return { id, secret };
  if (id === undefined && secret === undefined) return undefined;
  throw new SettingError(`${sources.tuistClientId} and ${sources.tuistClientSecret} go together`);
}

function publicKeysOf({ settings, sources }: Configuration): KeyObject[] | undefined {
  try {
    return settings.tuistJwtPublicKey === undefined ? undefined : readPublicKeys(settings.tuistJwtPublicKey);
  } catch (error) {
    throw new SettingError(`${sources.tuistJwtPublicKey}: ${(error as Error).message}`);
  }
}

/** Empty if it names none. */
function issuerOf(token: string): string {
  try {
    return withoutFinalSlash(decodeJwt(token).iss ?? '');
  } catch {
    return '';
  }
}
