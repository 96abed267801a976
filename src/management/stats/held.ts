// The browser code imports this file, so it imports only types.
import type { NodeStats } from './types.js';

/** With a disk, memory holds only copies of the artifacts that were read lately. */
export function artifactsOn({ entries, disk }: Pick<NodeStats, 'entries' | 'disk'>): number {
  return disk ? disk.artifacts : entries.artifacts;
}
