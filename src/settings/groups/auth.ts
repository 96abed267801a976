import { SettingError } from '../../base/errors.js';
import { serverUrl, token } from '../parsers.js';
import type { SettingGroup, ValuesOf } from '../setting.js';

function hostNames(text: string): string[] {
  const names = text.toLowerCase().match(/[^\s,]+/g) ?? [];
  if (names.every((name) => /^(\*|[\w.-]+)$/.test(name))) return names;
  throw new SettingError('expected host names without scheme or port, between commas, or *');
}

function issuerUrl(text: string): string {
  if (/[,;\s]https?:/.test(text)) throw new SettingError('expected one URL; the auth file takes more, as oidc_issuers');
  return serverUrl(text);
}

export const auth = {
  title: 'Credentials',
  settings: {
    authToken: {
      name: 'AUTH_TOKEN',
      argument: 'token',
      help: 'A bearer token that may do everything. Beside an auth file it is only the default peer secret.',
      parse: token,
      secret: true,
    },
    peerSecret: {
      name: 'PEER_SECRET',
      argument: 'token',
      help: 'What nodes show each other, so that a holder of the token cannot pose as a node.',
      parse: token,
      defaultHelp: 'the token',
      secret: true,
    },
    authFile: {
      name: 'AUTH_CONFIG',
      argument: 'file',
      help: 'A YAML file of tokens, users, certificate identities, OIDC rules and quotas. Read again on change or SIGHUP.',
      parse: String,
    },
    oidcIssuer: {
      name: 'OIDC_ISSUER',
      argument: 'url',
      help: 'The OpenID Connect issuer whose JWTs count as bearer tokens. The auth file can list more.',
      parse: issuerUrl,
    },
    oidcAudience: {
      name: 'OIDC_AUDIENCE',
      argument: 'text',
      help: 'What a JWT must have as its aud, or without one as its client_id. Required with an issuer.',
      parse: token,
    },
    oidcIdentityClaim: {
      name: 'OIDC_IDENTITY_CLAIM',
      argument: 'claim',
      help: 'The claim that names the caller.',
      parse: token,
      default: 'sub',
    },
    oidcScopeClaim: {
      name: 'OIDC_SCOPE_CLAIM',
      argument: 'claim',
      help: 'The claim that holds the scopes, as an array or between spaces. Unused with oidc_rules.',
      parse: token,
      default: 'scope',
    },
    oidcTenantClaim: {
      name: 'OIDC_TENANT_CLAIM',
      argument: 'claim',
      help: 'The claim that names the tenant. When this is set, a JWT without that claim is refused.',
      parse: token,
    },
    allowedHosts: {
      name: 'ALLOWED_HOSTS',
      argument: 'list',
      help: 'Public DNS names by which callers without credentials may reach the node, between commas, or * for any.',
      parse: hostNames,
    },
  },
} satisfies SettingGroup;

/** Whether clients are asked who they are. */
export function hasCredentials({ authToken, authFile, oidcIssuer }: ValuesOf<typeof auth.settings>): boolean {
  return authToken !== undefined || authFile !== undefined || oidcIssuer !== undefined;
}
