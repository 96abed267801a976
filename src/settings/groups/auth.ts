import { token } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

export const auth = {
  title: 'Credentials',
  settings: {
    authToken: {
      name: 'AUTH_TOKEN',
      argument: 'token',
      help: 'The bearer token for all three listeners. Without one, whoever can connect may do everything.',
      parse: token,
      secret: true,
    },
    peerSecret: {
      name: 'PEER_SECRET',
      argument: 'token',
      help: 'What nodes show each other, so that a holder of the token cannot pose as a node.',
      parse: token,
      defaultHelp: 'the token',
      secret: true,
    },
  },
} satisfies SettingGroup;
