// A real OpenID Connect issuer on loopback, which gives out JWTs by the client-credentials grant.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { exportJWK, generateKeyPair, type JWK, type JWTPayload, SignJWT } from 'jose';
import Provider from 'oidc-provider';

export const AUDIENCE = 'shoal';

async function newProvider(url: string, olderKeys: JWK[] = []) {
  const { privateKey } = await generateKeyPair('RS256', { extractable: true });
  const kid = randomUUID();
  const keys = [{ ...(await exportJWK(privateKey)), kid }, ...olderKeys];
  const provider = new Provider(url, {
    jwks: { keys },
    cookies: { keys: [randomUUID()] },
    clients: [
      {
        client_id: 'ci',
        client_secret: 's',
        grant_types: ['client_credentials'],
        redirect_uris: [],
        response_types: [],
      },
    ],
    ttl: { ClientCredentials: 600 },
    extraTokenClaims: (context) => ({ org: context.get('x-org') }),
    features: {
      devInteractions: { enabled: false },
      clientCredentials: { enabled: true },
      resourceIndicators: {
        defaultResource: () => 'urn:shoal',
        getResourceServerInfo: () => ({
          scope: 'read write admin other',
          audience: AUDIENCE,
          accessTokenFormat: 'jwt',
        }),
      },
    },
  });
  return { serve: provider.callback(), privateKey, kid, keys };
}

export async function startIssuer() {
  const server = createServer((request, response) => {
    if (request.url?.startsWith('/.well-known/')) issuer.discoveries++;
    if (issuer.isDown) request.socket.destroy();
    else void current.serve(request, response);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const url = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  let current = await newProvider(url);

  const issuer = {
    url,
    env: { SHOAL_OIDC_ISSUER: url, SHOAL_OIDC_AUDIENCE: AUDIENCE, SHOAL_OIDC_TENANT_CLAIM: 'org' },
    isDown: false,
    discoveries: 0,
    /** From its token endpoint, for the subject `ci`. */
    async token(scope: string, org = 'default'): Promise<string> {
      const body = new URLSearchParams({ grant_type: 'client_credentials', scope });
      const headers = { authorization: `Basic ${btoa('ci:s')}`, 'x-org': org };
      const answer = await fetch(`${url}/token`, { method: 'POST', headers, body });
      if (!answer.ok) throw new Error(await answer.text());
      return ((await answer.json()) as { access_token: string }).access_token;
    },
    /** Signed with its key, for claims that it would not issue. */
    sign(claims: JWTPayload, kid: string | null = current.kid): Promise<string> {
      const exp = Math.floor(Date.now() / 1000) + 600;
      return new SignJWT({ iss: url, aud: AUDIENCE, sub: 'ci', scope: 'read', org: 'default', exp, ...claims })
        .setProtectedHeader({ alg: 'RS256', kid: kid ?? undefined })
        .sign(current.privateKey);
    },
    async replaceKey() {
      current = await newProvider(url);
    },
    async addKey() {
      current = await newProvider(url, current.keys);
    },
    close() {
      server.close().closeAllConnections();
    },
  };
  return issuer;
}

export type Issuer = Awaited<ReturnType<typeof startIssuer>>;
