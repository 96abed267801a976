import { get as getPlain } from 'node:http';
import { get as getSecure } from 'node:https';

const PROBE_MS = 3000;

/**
 * Undefined if a GET of the URL gives 200, and otherwise what went wrong. The certificate is not checked: a probe
 * sends no secret, and reaches its own machine by an address that the certificate seldom names.
 */
export function probe(url: string): Promise<string | undefined> {
  const get = url.startsWith('https:') ? getSecure : getPlain;
  const options = { agent: false, rejectUnauthorized: false, signal: AbortSignal.timeout(PROBE_MS) };
  return new Promise((resolve) => {
    get(url, options, (response) => {
      resolve(response.resume().statusCode === 200 ? undefined : `status ${response.statusCode}`);
    }).on('error', (error) => resolve(error.message));
  });
}
