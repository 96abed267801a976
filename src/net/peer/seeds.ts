import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import { dialAddress, formatAddress } from '../../settings/address.js';

const LOOKUP_MS = 2000;

type Lookup = (name: string) => Promise<LookupAddress[]>;

export function createSeedResolver(lookUp: Lookup, timeoutMs: number): (seeds: readonly string[]) => Promise<string[]> {
  // A look-up cannot be cancelled and holds one of libuv's four threads, so a slow name gets only one.
  const inFlight = new Map<string, Promise<LookupAddress[]>>();

  function addressesOf(name: string): Promise<LookupAddress[]> {
    let answer = inFlight.get(name);
    if (answer === undefined) {
      answer = new Promise((resolve) => {
        const timer = setTimeout(resolve, timeoutMs, []);
        lookUp(name)
          .catch(() => [])
          .then((addresses) => {
            clearTimeout(timer);
            inFlight.delete(name);
            resolve(addresses);
          });
      });
      inFlight.set(name, answer);
    }
    return answer;
  }

  async function expand(seed: string): Promise<string[]> {
    const parts = dialAddress(seed);
    if (parts === undefined || isIP(parts.host) !== 0) return [seed];
    const all = await addressesOf(parts.host);
    if (all.length === 0) return [seed];
    // One family only, or a node with both would count as two seeds.
    const v4 = all.filter(({ family }) => family === 4);
    return (v4.length > 0 ? v4 : all).map(({ address }) => formatAddress({ host: address, port: parts.port })).sort();
  }

  return async (seeds) => [...new Set((await Promise.all(seeds.map(expand))).flat())];
}

/** Expands each DNS name in `host:port` seeds to all its addresses. A name that does not resolve stays as it is. */
export const resolveSeeds = createSeedResolver(async (name) => lookup(name, { all: true }), LOOKUP_MS);
