import { SettingError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import type { Listener } from '../net/http/listener.js';
import { type Address, dialableHost, formatAddress, isLoopback } from '../settings/address.js';
import { bindAddressOf, describeBindFailure, type ListenerKey, needsCertificate } from '../settings/binding.js';
import type { Configuration } from '../settings/read.js';
import type { Settings } from '../settings/table.js';

export type BoundAddresses = Record<'api' | 'management' | 'peer', Address> & { resp?: Address };

/** Rejects with a `SettingError`. */
export async function bind(
  listener: Pick<Listener, 'listen'>,
  { settings, sources }: Configuration,
  key: ListenerKey,
): Promise<Address> {
  const wanted = bindAddressOf(settings, key);
  try {
    const { port } = await listener.listen(wanted.host || undefined, wanted.port);
    return { host: wanted.host, port };
  } catch (error) {
    const cause = describeBindFailure(error as Error);
    throw new SettingError(`${sources[key]}: cannot listen on ${formatAddress(wanted)}: ${cause}`);
  }
}

export function advertisedAddressOf({ advertisedAddress, seeds }: Settings, bound: Address): string {
  return formatAddress({
    host: advertisedAddress?.host ?? dialableHost(bound.host, seeds),
    port: advertisedAddress?.port || bound.port,
  });
}

/** For a node that lets anonymous callers in. */
export function warnOfExposure(settings: Settings, { api, resp, management, peer }: BoundAddresses, log: Log): void {
  const isApiGated = needsCertificate(settings, 'apiAddress');
  const ungated = isApiGated ? [management, peer] : [api, management, peer, ...(resp ? [resp] : [])];
  const others = isApiGated ? ' without a certificate' : '';
  const cause = settings.authFile === undefined ? 'SHOAL_AUTH_TOKEN is not set' : 'the auth file sets allow_anonymous';
  const open = ungated.filter(({ host }) => !isLoopback(host)).map(formatAddress);
  if (open.length > 0) log.warn({ open }, `${cause}: whoever can connect may do everything`);
  else log.info({}, `${cause}: only this machine can connect${others}, and it may do everything`);
}
