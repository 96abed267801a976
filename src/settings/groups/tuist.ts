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
    tuistJwtSecret: {
      name: 'TUIST_JWT_SECRET',
      argument: 'secret',
      help: "The Tuist server's GUARDIAN_SECRET_KEY. With it, a node reads a token's grants without calling the server.",
      parse: token,
      secret: true,
    },
  },
} satisfies SettingGroup;
