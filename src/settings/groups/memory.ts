import { MIB, size } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

/** The most that a node can be set to take. */
export const VALUE_BYTES_MAX = 32 * MIB;
const MEMORY_BYTES_MIN = 128 * MIB;

/** `limitBytes` is the container's limit; 0 or undefined for none. */
export function defaultMemoryBytes(limitBytes: number | undefined): number {
  return Math.max(MEMORY_BYTES_MIN, Math.min(1024 * MIB, Math.floor((limitBytes || Infinity) / 2)));
}

export const memory = {
  title: 'Memory',
  settings: {
    memoryBytesMax: {
      name: 'MAX_MEMORY',
      argument: 'size',
      help: 'Memory for the whole process. Entries are evicted to stay inside it.',
      parse: size(`${MEMORY_BYTES_MIN / MIB}MiB`, '1TiB'),
      default: () => String(defaultMemoryBytes(process.constrainedMemory())),
      defaultHelp: "1GiB, or half the container's limit if that is less",
    },
    valueBytesMax: {
      name: 'MAX_VALUE_SIZE',
      argument: 'size',
      help: 'The largest body of a key-value request, batches included.',
      parse: size('1KiB', `${VALUE_BYTES_MAX / MIB}MiB`),
      default: '4MiB',
    },
    artifactBytesMax: {
      name: 'MAX_ARTIFACT_SIZE',
      argument: 'size',
      help: 'The largest build artifact. It must also fit in memory, or on the disk if there is one.',
      parse: size('1KiB', '1TiB'),
      default: '1GiB',
    },
  },
} satisfies SettingGroup;
