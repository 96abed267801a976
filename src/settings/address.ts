import { BlockList, isIP, isIPv6 } from 'node:net';
import { type NetworkInterfaceInfo, networkInterfaces } from 'node:os';
import { SettingError } from '../base/errors.js';
import { label } from './parsers.js';

export interface Address {
  /** Without brackets. Empty for all interfaces. */
  host: string;
  port: number;
}

export function formatAddress({ host, port }: Address): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function isWildcard(host: string): boolean {
  return host === '' || host === '0.0.0.0' || (isIPv6(host) && /^[0:]+$/.test(host));
}

export function isLoopback(host: string): boolean {
  return host === 'localhost' || host === '::1' || (isIP(host) === 4 && host.startsWith('127.'));
}

function split(text: string): Address | undefined {
  const match = /^(?:\[([^\]]+)\]|([\w.-]*)):(\d{1,5})$/.exec(text);
  if (match === null || Number(match[3]) > 65_535 || (match[1] !== undefined && !isIPv6(match[1]))) return undefined;
  return { host: match[1] ?? match[2], port: Number(match[3]) };
}

/** Undefined unless the text is a `host:port` or `[IPv6]:port` that can be dialled. */
export function dialAddress(text: string): Address | undefined {
  const address = split(text);
  return address && !isWildcard(address.host) && address.port !== 0 ? address : undefined;
}

export function listenAddress(text: string): Address {
  const address = split(text);
  if (address === undefined) throw new SettingError('expected host:port, [IPv6]:port, or :port for all interfaces');
  return address;
}

/** Port 0 stands for the port that the peer listener gets. */
export function advertisedAddress(text: string): Address {
  const address = isIPv6(text) ? { host: text, port: 0 } : (split(text) ?? split(`${text}:0`));
  if (address === undefined || isWildcard(address.host)) {
    throw new SettingError('expected a host or host:port that other nodes can dial');
  }
  return address;
}

/** A seed's id is checked and left out: a node learns ids from the nodes themselves. */
export function seedList(text: string): Address[] {
  const seeds = text.split(',').map((seed) => seed.trim());
  return seeds.filter(Boolean).map((seed) => {
    const at = seed.indexOf('@');
    const address = dialAddress(seed.slice(at + 1));
    if (address === undefined) {
      throw new SettingError(`expected host:port or id@host:port, but found ${JSON.stringify(seed)}`);
    }
    if (at >= 0) label(seed.slice(0, at));
    return address;
  });
}

/** What peers should dial for a listener on `bound`: for all interfaces, the one that faces a seed, or else the first. */
export function dialableHost(
  bound: string,
  seeds: readonly Address[],
  interfaces?: readonly NetworkInterfaceInfo[],
): string {
  if (!isWildcard(bound)) return bound;
  const all = interfaces ?? Object.values(networkInterfaces()).flatMap((each) => each ?? []);
  const usable = all.filter((each) => each.family === 'IPv4' || (bound !== '0.0.0.0' && !each.scopeid));
  const external = usable.filter((each) => !each.internal);
  const chosen =
    external.find((each) => seeds.some((seed) => isOnSubnet(seed.host, each))) ??
    external.find((each) => each.family === 'IPv4') ??
    external[0];
  return chosen?.address ?? '127.0.0.1';
}

function isOnSubnet(host: string, { address, cidr }: NetworkInterfaceInfo): boolean {
  if (cidr === null || isIP(host) !== isIP(address)) return false;
  const family = isIPv6(host) ? 'ipv6' : 'ipv4';
  const subnet = new BlockList();
  subnet.addSubnet(address, Number(cidr.split('/')[1]), family);
  return subnet.check(host, family);
}
