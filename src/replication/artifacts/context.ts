import type { Topology } from '../../cluster/types.js';
import type { Log } from '../../store/log.js';
import type { Runtime } from '../../store/runtime.js';
import type { VersionClock } from '../types.js';
import type { LocalCopies } from './copies.js';
import type { Handles } from './handles.js';
import type { Peers } from './peers.js';
import type { QuotaGates } from './quota-gates.js';
import type { UploadRoom } from './room.js';

/** What the parts of one node's artifact replication share. */
export interface ArtifactContext {
  copies: LocalCopies;
  room: UploadRoom;
  quotaGates: QuotaGates;
  handles: Handles;
  /** The open downloads from other nodes. */
  downloads: Set<object>;
  peers: Peers;
  topology: Topology;
  versions: VersionClock;
  runtime: Runtime;
  log: Log;
}
