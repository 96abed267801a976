import { boolean, integer, token } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

function file(name: string, help: string): { name: string; argument: string; help: string; parse: typeof String } {
  return { name, argument: 'file', help, parse: String };
}

/** The whole text counts too, so that a single secret may have commas in it. */
function secretList(text: string): string[] {
  const parts = text.split(',').map((part) => part.trim());
  return [...new Set([text, ...parts])].filter(Boolean).map(token);
}

export const tls = {
  title: 'TLS and peers',
  settings: {
    apiTlsCert: file(
      'API_TLS_CERT',
      'The PEM certificate chain of the client listener. Turns on TLS and HTTP/2 there.',
    ),
    apiTlsKey: file('API_TLS_KEY', 'Its PEM private key, not encrypted.'),
    apiTlsClientCa: file('API_TLS_CLIENT_CA', 'A PEM bundle. Every client then needs a certificate signed by it.'),
    apiTlsClientOptional: {
      name: 'API_TLS_CLIENT_OPTIONAL',
      argument: 'boolean',
      help: 'Lets clients connect without such a certificate, to show other credentials.',
      parse: boolean,
      default: 'false',
    },
    tlsConnectionsMax: {
      name: 'MAX_TLS_CONNECTIONS',
      argument: 'count',
      help: 'How many client connections a node with TLS takes, and sets memory aside for.',
      parse: integer(1, 1_000_000),
      defaultHelp: 'as many as without TLS',
    },
    mgmtTlsCert: file('MGMT_TLS_CERT', 'The PEM certificate chain of the management listener. Turns on TLS there.'),
    mgmtTlsKey: file('MGMT_TLS_KEY', 'Its PEM private key, not encrypted.'),
    mgmtTlsClientCa: file(
      'MGMT_TLS_CLIENT_CA',
      'A PEM bundle for the certificate identities of the auth file. Probes still connect without a certificate.',
    ),
    peerTlsCert: file(
      'PEER_TLS_CERT',
      'The PEM certificate chain that this node shows its peers, as server and client.',
    ),
    peerTlsKey: file('PEER_TLS_KEY', 'Its PEM private key, not encrypted.'),
    peerTlsCa: file('PEER_TLS_CA', 'A PEM bundle. Every peer needs a certificate signed by it.'),
    acceptedPeerSecrets: {
      name: 'PEER_SECRETS_ACCEPTED',
      argument: 'list',
      help: 'Further secrets that peers may prove, between commas, while the peer secret is being changed.',
      parse: secretList,
      secret: true,
    },
  },
} satisfies SettingGroup;
