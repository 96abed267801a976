// Settings that are each valid, and together keep a node from ever meeting its seeds.
import { X509Certificate } from 'node:crypto';
import { isIP } from 'node:net';
import { hasSeedMajority } from '../../cluster/membership/formation.js';
import { type Address, dialableHost, formatAddress, isLoopback } from '../../settings/address.js';
import { bindAddressOf } from '../../settings/binding.js';
import type { Configuration } from '../../settings/read.js';
import type { Certificates } from '../tls/certificates.js';

const USAGES = { serverAuth: '1.3.6.1.5.5.7.3.1', clientAuth: '1.3.6.1.5.5.7.3.2' };
const OTHER_LISTENERS = { apiAddress: 'client', mgmtAddress: 'management', respAddress: 'Redis' } as const;

export interface Obstacle {
  /** False if it depends on what a name resolves to, or on how other nodes are set. */
  isCertain: boolean;
  message: string;
}

export interface PeerSecurity {
  /** Why the node takes no peers, if it takes none. */
  isolation: string | undefined;
  certificates: Certificates | undefined;
}

/** It resolves no name and asks no peer. */
export function obstaclesOf(configuration: Configuration, { isolation, certificates }: PeerSecurity): Obstacle[] {
  const { settings } = configuration;
  const bound = bindAddressOf(settings, 'peerAddress');
  const self = {
    host: settings.advertisedAddress?.host ?? dialableHost(bound.host, settings.seeds),
    port: settings.advertisedAddress?.port || bound.port,
  };
  const byAddress = new Map(settings.seeds.map((seed) => [formatAddress(seed), seed]));
  byAddress.delete(formatAddress(self));
  const others = [...byAddress.values()];
  const remote = others.filter(({ host }) => !isLoopback(host));

  // Names may stand for addresses on loopback. That is likely where the operator put the node there too, or gave each
  // seed a port of its own.
  const hasOwnPorts = others.length > 1 && new Set(others.map(({ port }) => port)).size === others.length;
  const mayBeLocal =
    (settings.peerAddress !== undefined || hasOwnPorts) && remote.every(({ host }) => isIP(host) === 0);
  // The seeds on this machine may be a majority without the others.
  const needsRemote = !hasSeedMajority({ answering: 1 + others.length - remote.length, total: 1 + others.length });
  const doubt = mayBeLocal
    ? 'all seeds are on this machine'
    : needsRemote
      ? undefined
      : 'the seeds on this machine are enough';

  function obstacle(seeds: Address[], cause: string | undefined, condition?: string): Obstacle[] {
    if (seeds.length === 0 || cause === undefined) return [];
    const [first] = seeds;
    const mayBeSelf = seeds.length === 1 && isIP(first.host) === 0 && first.port === self.port;
    const unless = mayBeSelf ? `${formatAddress(first)} is this node alone` : condition;
    const message = `the cluster can never form: ${cause}`;
    return [{ isCertain: unless === undefined, message: unless ? `unless ${unless}, ${message}` : message }];
  }

  return [
    ...obstacle(others, isolation && `${isolation}. Give every node the same one, as from \`shoal token\``),
    ...obstacle(others, certificates && missingUsage(configuration, certificates)),
    ...obstacle(remote, loopbackOnly(configuration, bound, self), doubt),
    ...mistakenPorts(configuration, others, self),
  ];
}

/** A node is a server to some peers and a client of others, with one certificate. */
function missingUsage({ sources }: Configuration, certificates: Certificates): string | undefined {
  const usages: string[] | undefined = new X509Certificate(String(certificates.options.cert)).keyUsage;
  const [missing] = Object.entries(USAGES).find(([, id]) => usages && !usages.includes(id)) ?? [];
  return missing && `peers refuse the certificate in ${sources.peerTlsCert}, whose extended key usage lacks ${missing}`;
}

/** A listener that was put on loopback and advertises another address may have a proxy before it. */
function loopbackOnly({ settings, sources }: Configuration, bound: Address, self: Address): string | undefined {
  const cause = (address: Address): string =>
    `nodes on other machines cannot reach this one at ${formatAddress(address)}`;
  if (!settings.peerAddress && isLoopback(bound.host))
    return `${cause(bound)}; set SHOAL_AUTH_TOKEN or SHOAL_DIST_ADDR`;
  if (!isLoopback(self.host)) return undefined;
  if (settings.advertisedAddress) return `${cause(self)}; change ${sources.advertisedAddress}`;
  return isLoopback(bound.host) ? `${cause(self)}; change ${sources.peerAddress}` : undefined;
}

function mistakenPorts({ settings, sources }: Configuration, seeds: Address[], self: Address): Obstacle[] {
  return Object.entries(OTHER_LISTENERS).flatMap(([key, name]) => {
    const { port } = bindAddressOf(settings, key as keyof typeof OTHER_LISTENERS);
    const seed = seeds.find((each) => each.port === port && port !== self.port);
    if (seed === undefined) return [];
    const message = `${sources.seeds}: ${formatAddress(seed)} has the port of the ${name} listener. A seed needs the peer port, here ${self.port}`;
    return [{ isCertain: false, message }];
  });
}
