import { SettingError } from '../../base/errors.js';
import type { Configuration } from '../../settings/read.js';
import type { SettingKey } from '../../settings/table.js';
import type { Identity } from './handshake.js';

/** The token is not among them, since it stands in for the peer secret. */
const CLIENT_AUTH: readonly SettingKey[] = ['authFile', 'oidcIssuer', 'apiTlsClientCa'];

/** Who may be this node's peer. A peer can read and write everything, so guarding clients alone would guard nothing. */
export function peerTrustOf({
  settings,
  sources,
}: Configuration): Pick<Identity, 'secret' | 'acceptedSecrets' | 'isolation'> {
  const secret = settings.peerSecret ?? settings.authToken;
  const acceptedSecrets = settings.acceptedPeerSecrets ?? [];
  if (secret !== undefined) return { secret, acceptedSecrets };
  if (acceptedSecrets.length > 0) {
    throw new SettingError(`${sources.acceptedPeerSecrets}: needs ${sources.peerSecret} too`);
  }
  const guard = CLIENT_AUTH.find((key) => settings[key] !== undefined);
  const isolation = guard && `${sources[guard]} is set and SHOAL_PEER_SECRET is not, so this node takes no peers`;
  return { secret, acceptedSecrets, isolation };
}
