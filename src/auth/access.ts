import { SettingError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { hasCredentials } from '../settings/groups/auth.js';
import type { Configuration } from '../settings/read.js';
import { watchFiles } from '../settings/watch.js';
import { readAuthFile } from './auth-file.js';
import { PolicyAuthenticator } from './authenticator.js';
import { isSameIssuer } from './issuer-keys.js';
import { type OidcOptions, OidcVerifier } from './oidc.js';
import { checkRules } from './oidc-rules.js';
import { type Policy, policyOfToken } from './policy.js';
import { RefusalLog } from './refusal-log.js';
import type { Authenticator } from './types.js';

export interface Access {
  auth: Authenticator;
  /** Calls `apply` with the policy in force, now and after each reload. */
  follow(apply: (policy: Policy) => void): void;
  close(): void;
}

/** A node's credentials, kept in step with its auth file. Throws a `SettingError`. */
export function openAccess(configuration: Configuration, log: Log): Access {
  const { settings, sources } = configuration;
  const path = settings.authFile;
  const followers: ((policy: Policy) => void)[] = [];
  const close = path === undefined ? () => {} : watchFiles([path], () => reload(path));
  let auth: PolicyAuthenticator;
  try {
    const policy = firstPolicy(configuration);
    const oidc = new OidcVerifier(oidcOptionsOf(configuration), log, settings.tuistUrl !== undefined);
    oidc.follow(policy);
    followers.push((next) => oidc.follow(next));
    auth = new PolicyAuthenticator(policy, oidc, settings.allowedHosts ?? [], new RefusalLog(log));
  } catch (error) {
    close();
    throw error;
  }
  if (path !== undefined) log.info(summaryOf(path, auth.policy), 'loaded the auth file');
  if (path !== undefined && settings.authToken !== undefined) {
    log.info({}, `with an auth file, ${sources.authToken} lets no client in unless the file lists it`);
  }

  function reload(file: string): void {
    try {
      auth.policy = readPolicy(file, configuration);
    } catch (error) {
      log.error({ cause: (error as Error).message }, 'the auth file is not valid; the last good one stays in force');
      return;
    }
    for (const apply of followers) apply(auth.policy);
    log.info(summaryOf(file, auth.policy), 'reloaded the auth file');
  }

  return {
    auth,
    follow(apply) {
      followers.push(apply);
      apply(auth.policy);
    },
    close,
  };
}

/** The checks of `openAccess`, with no file watched and no issuer asked. */
export function checkAccess(configuration: Configuration): Policy {
  oidcOptionsOf(configuration);
  return firstPolicy(configuration);
}

function firstPolicy(configuration: Configuration): Policy {
  const { settings, sources } = configuration;
  if (settings.authFile === undefined) return policyOfToken(settings.authToken, !hasCredentials(settings));
  try {
    return readPolicy(settings.authFile, configuration);
  } catch (error) {
    throw new SettingError(`${sources.authFile}: ${(error as Error).message}`);
  }
}

/** The file's rules must fit its issuers and that of the settings. */
function readPolicy(path: string, { settings, sources }: Configuration): Policy {
  return readAuthFile(path, ({ oidcIssuers, oidcRules = [] }) => {
    const { oidcIssuer } = settings;
    const urls = oidcIssuers.map(({ url }) => url);
    if (oidcIssuer !== undefined && urls.some((url) => isSameIssuer(url, oidcIssuer))) {
      throw new SettingError(`oidc_issuers lists the issuer of ${sources.oidcIssuer}; keep one of the two`);
    }
    checkRules(oidcRules, oidcIssuer === undefined ? urls : [oidcIssuer, ...urls]);
  });
}

function oidcOptionsOf({ settings, sources }: Configuration): OidcOptions | undefined {
  const { oidcIssuer: issuer, oidcAudience: audience, oidcTenantClaim: tenantClaim } = settings;
  if (issuer === undefined) {
    if (audience === undefined && tenantClaim === undefined) return undefined;
    throw new SettingError(`${audience ? sources.oidcAudience : sources.oidcTenantClaim} needs ${sources.oidcIssuer}`);
  }
  if (audience === undefined) throw new SettingError(`${sources.oidcIssuer} needs ${sources.oidcAudience}`);
  const { oidcIdentityClaim: identityClaim, oidcScopeClaim: scopeClaim } = settings;
  return { issuer, audience, identityClaim, scopeClaim, tenantClaim };
}

function summaryOf(file: string, { tokens, users, certificates, oidcRules, quotas }: Policy): Record<string, unknown> {
  const counts = { tokens: tokens.size, users: users.size, certificates: certificates.size, quotas: quotas.size };
  return { file, ...counts, oidcRules: oidcRules?.length };
}
