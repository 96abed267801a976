import { isIP } from 'node:net';

const isPort = (text: string): boolean => /^\d{1,5}$/.test(text);
const isUrl = (text: string): boolean => /^(tcp|udp|sctp):\/\/\S+:\d+$/.test(text);
const isAddress = (text: string): boolean => isIP(text) !== 0;

const FORMS: readonly [ending: RegExp, fits: (text: string) => boolean][] = [
  [/_SERVICE_HOST$/, isAddress],
  [/_SERVICE_PORT(_\w+)?$/, isPort],
  [/_PORT(_\d+_(TCP|UDP|SCTP))?$/, isUrl],
  [/_PORT_\d+_(TCP|UDP|SCTP)_PROTO$/, (text) => /^(tcp|udp|sctp)$/.test(text)],
  [/_PORT_\d+_(TCP|UDP|SCTP)_PORT$/, isPort],
  [/_PORT_\d+_(TCP|UDP|SCTP)_ADDR$/, isAddress],
];

/**
 * Kubernetes gives a pod such variables for every Service of its namespace, so `shoal-auth` makes `SHOAL_AUTH_PORT`.
 * The value must fit, and the Service's host and port must be set too, so that a user's own `SHOAL_PORT=8080` or
 * `SHOAL_SERVICE_PORT=8080` is still reported.
 */
export function isServiceLink(variable: string, env: Readonly<Record<string, string | undefined>>): boolean {
  return FORMS.some(([ending, fits]) => {
    if (!ending.test(variable) || !fits(env[variable] ?? '')) return false;
    const service = variable.replace(ending, '');
    return isAddress(env[`${service}_SERVICE_HOST`] ?? '') && Boolean(env[`${service}_PORT`]);
  });
}
