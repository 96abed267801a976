import { hash } from 'node:crypto';
import { decodeJwt } from 'jose';
import { LRUCache } from 'lru-cache';
import type { Access } from '../../../auth/access.js';
import { bearerHeaderOf } from '../../../auth/identity.js';
import type { Policy } from '../../../auth/policy.js';
import { SettingError } from '../../../base/errors.js';
import type { Log } from '../../../base/log.js';
import { systemRuntime } from '../../../base/runtime.js';
import type { Configuration } from '../../../settings/read.js';
import { Delegate } from './delegate.js';
import { TuistServer } from './server.js';

const FORMER_TOKENS_MAX = 10_000;

/** Present when a Tuist server decides on the tokens that are not shoal's. */
export interface Delegation {
  delegate: Delegate;
  /** Whether the header holds a bearer token that is none of shoal's secrets, valid or not. */
  mayPassOn(authorization: string): boolean;
}

/** `peerSecrets` are all that this node shows or accepts. Throws a `SettingError`. */
export function openDelegation(
  { settings, sources }: Configuration,
  access: Pick<Access, 'follow'>,
  peerSecrets: readonly (string | undefined)[],
  log: Log,
): Delegation | undefined {
  const { tuistUrl, tuistJwtSecret, authToken, oidcIssuer } = settings;
  if (tuistUrl === undefined) {
    if (tuistJwtSecret === undefined) return undefined;
    throw new SettingError(`${sources.tuistJwtSecret} needs ${sources.tuistUrl}`);
  }
  const secrets = new Set([authToken, ...peerSecrets].flatMap((secret) => (secret ? bearerHeaderOf(secret) : [])));
  // A token that has left the auth file is still sent by some client, and may be valid on another node.
  const formerTokens = new LRUCache<string, true>({ max: FORMER_TOKENS_MAX });
  let tokens: Policy['tokens'] = new Map();
  access.follow((policy) => {
    for (const header of tokens.keys()) if (!policy.tokens.has(header)) formerTokens.set(hash('sha256', header), true);
    tokens = policy.tokens;
  });
  return {
    delegate: new Delegate(new TuistServer(tuistUrl, log), tuistJwtSecret, systemRuntime),
    mayPassOn(authorization) {
      const token = /^Bearer +(\S+)$/.exec(authorization)?.[1];
      if (token === undefined) return false;
      const header = `Bearer ${token}`;
      if (secrets.has(header) || tokens.has(header) || formerTokens.has(hash('sha256', header))) return false;
      return oidcIssuer === undefined || !isIssuedBy(token, oidcIssuer);
    },
  };
}

function isIssuedBy(token: string, issuer: string): boolean {
  try {
    return decodeJwt(token).iss?.replace(/\/$/, '') === issuer.replace(/\/$/, '');
  } catch {
    return false;
  }
}
