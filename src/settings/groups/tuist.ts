import { serverUrl, token } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

export const tuist = {
  title: 'Tuist',
  settings: {
    tuistUrl: {
      name: 'TUIST_URL',
      argument: 'url',
      help: "The Tuist server that decides on bearer tokens which are not shoal's own. It guards Tuist's routes only.",
      parse: (text: string): string => serverUrl(text).replace(/\/+$/, ''),
    },
    tuistClientId: {
      name: 'TUIST_CLIENT_ID',
      argument: 'id',
      help: "The id of the Tuist server's credential for a self-hosted cache node. With it, a node asks the server about cache tokens.",
      parse: token,
    },
    tuistClientSecret: {
      name: 'TUIST_CLIENT_SECRET',
      argument: 'secret',
      help: 'The secret of that credential.',
      parse: token,
      secret: true,
    },
    tuistJwtPublicKey: {
      name: 'TUIST_JWT_PUBLIC_KEY',
      argument: 'pem',
      help: "The public halves of the Tuist server's ES256 keys for cache tokens: PEM blocks, or the path of a file of them. With them, a node reads those tokens without calling the server.",
      parse: (text: string): string => text,
    },
    tuistJwtSecret: {
      name: 'TUIST_JWT_SECRET',
      argument: 'secret',
      help: "The Tuist server's GUARDIAN_SECRET_KEY. With it, a node reads a token's grants without calling the server.",
      parse: token,
      secret: true,
    },
  },
} satisfies SettingGroup;
