import { duration } from '../parsers.js';
import type { SettingGroup } from '../setting.js';
import { folder } from './disk.js';

export const snapshot = {
  title: 'Warm restart',
  settings: {
    snapshotPath: {
      name: 'SNAPSHOT_PATH',
      argument: 'folder',
      help: 'Keeps values in this folder while the whole cluster is stopped. Every node needs one of its own.',
      parse: folder,
    },
    snapshotWaitMs: {
      name: 'SNAPSHOT_WAIT',
      argument: 'duration',
      help: 'How long a node that starts after such a stop waits for all the others. A node that comes later loses its snapshot.',
      parse: duration('0', '24h'),
      default: '15s',
    },
  },
} satisfies SettingGroup;
