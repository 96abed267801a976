import { advertisedAddress, listenAddress } from '../address.js';
import { boolean } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

export const DEFAULT_PORTS = { apiAddress: 8080, mgmtAddress: 8081, peerAddress: 7946 };
export const RESP_PORT = 6379;

export const listeners = {
  title: 'Listeners',
  settings: {
    apiAddress: {
      name: 'API_ADDR',
      argument: 'address',
      help: 'Where applications and build tools connect.',
      parse: listenAddress,
      defaultHelp: `port ${DEFAULT_PORTS.apiAddress}`,
    },
    respAddress: {
      name: 'RESP_ADDR',
      argument: 'address',
      help: 'Where Redis clients connect. It has the credentials and the TLS settings of the client listener.',
      parse: listenAddress,
      defaultHelp: 'off',
    },
    mgmtAddress: {
      name: 'MGMT_ADDR',
      argument: 'address',
      help: 'Where operators and health checks connect.',
      parse: listenAddress,
      defaultHelp: `port ${DEFAULT_PORTS.mgmtAddress}`,
    },
    peerAddress: {
      name: 'DIST_ADDR',
      argument: 'address',
      help: 'Where other nodes connect.',
      parse: listenAddress,
      defaultHelp: `port ${DEFAULT_PORTS.peerAddress}`,
    },
    advertisedAddress: {
      name: 'ADVERTISE_ADDR',
      argument: 'address',
      help: 'What other nodes dial to reach this one: `host:port`, or a host alone for the port of the peer listener.',
      parse: advertisedAddress,
      defaultHelp: 'the peer address',
    },
    fastLane: {
      name: 'FAST_LANE',
      argument: 'boolean',
      help: 'Answers plain key-value requests straight from the socket. The answers are the same without it, only slower.',
      parse: boolean,
      default: 'true',
    },
  },
} satisfies SettingGroup;
