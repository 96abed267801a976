// A browser sends requests for any page, with its user's place on the network, certificate and saved password.
import { isIP } from 'node:net';
import type { CallerHeaders, Refusal } from './types.js';

const OTHER_ORIGIN: Refusal = { refused: 'foreign', reason: 'a page of another origin needs a bearer token' };
const OTHER_HOST: Refusal = {
  refused: 'foreign',
  reason: 'callers without credentials may not use this host name; list it in SHOAL_ALLOWED_HOSTS',
};
/** Names that no one can register in the public DNS: one label, as in Compose, or a private suffix. */
const PRIVATE_NAME = /^[^.]*$|(^|\.)(localhost|internal|svc|cluster\.local)\.?$/;

const hostOf = (headers: CallerHeaders): string => headers[':authority'] ?? headers.host ?? '';

export function refuseOtherOrigin(headers: CallerHeaders): Refusal | undefined {
  const site = headers['sec-fetch-site'];
  if (site !== undefined) return site === 'same-origin' || site === 'none' ? undefined : OTHER_ORIGIN;
  // Browsers leave that header out on plain HTTP to anywhere but loopback.
  const { origin } = headers;
  if (origin === undefined) return undefined;
  const host = hostOf(headers).toLowerCase();
  return origin === `http://${host}` || origin === `https://${host}` ? undefined : OTHER_ORIGIN;
}

/** A page whose own name is made to resolve to this node is of the same origin. Only its Host gives it away. */
export function createHostCheck(allowedHosts: readonly string[]): (headers: CallerHeaders) => Refusal | undefined {
  let lastAllowed = '';
  return (headers) => {
    const host = hostOf(headers);
    if (host === lastAllowed) return undefined;
    const name = host.toLowerCase().replace(/:\d*$/, '');
    const isListed = allowedHosts.includes('*') || allowedHosts.includes(name);
    if (!isListed && !PRIVATE_NAME.test(name) && isIP(name.replace(/^\[|\]$/g, '')) === 0) return OTHER_HOST;
    lastAllowed = host;
    return undefined;
  };
}
