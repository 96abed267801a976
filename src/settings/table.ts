// To add settings, write a group and name it in both lists. `npm run docs` then rewrites docs/operate/settings.md.
import { auth } from './groups/auth.js';
import { bucket } from './groups/bucket.js';
import { cluster } from './groups/cluster.js';
import { disk } from './groups/disk.js';
import { lifecycle } from './groups/lifecycle.js';
import { listeners } from './groups/listeners.js';
import { memory } from './groups/memory.js';
import { snapshot } from './groups/snapshot.js';
import { tls } from './groups/tls.js';
import { tuist } from './groups/tuist.js';
import type { SettingGroup, ValuesOf } from './setting.js';

export const GROUPS: readonly SettingGroup[] = [
  cluster,
  listeners,
  memory,
  snapshot,
  disk,
  bucket,
  auth,
  tls,
  tuist,
  lifecycle,
];

export const TABLE = {
  ...cluster.settings,
  ...listeners.settings,
  ...memory.settings,
  ...snapshot.settings,
  ...disk.settings,
  ...bucket.settings,
  ...auth.settings,
  ...tls.settings,
  ...tuist.settings,
  ...lifecycle.settings,
};

export type Settings = ValuesOf<typeof TABLE>;
export type SettingKey = keyof Settings;
