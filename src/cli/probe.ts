import { get } from 'node:http';

const PROBE_MS = 3000;

/** Undefined if a GET of the URL gives 200, and otherwise what went wrong. */
export function probe(url: string): Promise<string | undefined> {
  return new Promise((resolve) => {
    get(url, { agent: false, signal: AbortSignal.timeout(PROBE_MS) }, (response) => {
      resolve(response.resume().statusCode === 200 ? undefined : `status ${response.statusCode}`);
    }).on('error', (error) => resolve(error.message));
  });
}
