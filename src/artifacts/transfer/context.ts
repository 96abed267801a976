import type { Log } from '../../base/log.js';
import type { Runtime } from '../../base/runtime.js';
import type { Topology } from '../../cluster/types.js';
import type { VersionClock } from '../../cluster/versions.js';
import type { LocalCopies } from '../tiers/copies.js';
import type { WriteBackoff } from './backoff.js';
import type { Handles } from './handles.js';
import type { Peers } from './peers.js';
import type { Room } from './room.js';

/** What the parts of one node's artifact transfers share. */
export interface ArtifactContext {
  copies: LocalCopies;
  room: Room;
  writeBackoff: WriteBackoff;
  handles: Handles;
  /** The open downloads from other nodes. */
  downloads: Set<object>;
  peers: Peers;
  topology: Topology;
  versions: VersionClock;
  runtime: Runtime;
  log: Log;
}
