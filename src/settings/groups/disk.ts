import { resolve } from 'node:path';
import { SettingError } from '../../base/errors.js';
import { duration, MIB, size } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

/** About seven million entries, which is as many as a Map holds safely. */
const INDEX_BYTES_MAX = 3584 * MIB;

/** The part of the memory for entries that goes to the index of the disk. A file takes 4 KiB at least. */
export function diskIndexBytesOf(storeBytes: number, diskBytes: number): number {
  return Math.floor(Math.min(storeBytes / 4, diskBytes / 4, INDEX_BYTES_MAX));
}

export function folder(text: string): string {
  // A shell leaves it as it is after `--disk-path=`, and the node would make a folder named `~`.
  if (/^~(\/|$)/.test(text)) throw new SettingError('expected a path that spells out the home folder, not ~');
  return resolve(text);
}

export const disk = {
  title: 'Disk',
  settings: {
    diskPath: {
      name: 'DISK_PATH',
      argument: 'folder',
      help: 'Keeps artifacts in this folder, so that they outlive a restart. Each node needs its own.',
      parse: folder,
    },
    diskBytesMax: {
      name: 'DISK_MAX',
      argument: 'size',
      help: 'Space for that folder. At 85% of it, the least recently used artifacts go until 70% is left.',
      parse: size('1MiB', '1024TiB'),
      default: '10GiB',
    },
    artifactAgeMsMax: {
      name: 'MAX_ARTIFACT_AGE',
      argument: 'duration',
      help: 'An artifact is a miss this long after its upload, in every tier.',
      parse: duration('1s', '87600h'),
    },
  },
} satisfies SettingGroup;
