import type { Authenticator } from '../../auth/types.js';
import type { Log } from '../../base/log.js';
import type { Values } from '../../kv/service.js';
import { type Admission, SMALL_BYTES_MAX } from '../../net/admission.js';
import { type Audit, createAudit } from '../audit.js';
import { Scripts } from './scripts.js';

/** What INFO tells about this node. */
export interface NodeFacts {
  nodeId: string;
  version: string;
  uptimeMs: number;
  port: number;
  connections: number;
  commands: number;
  usedBytes: number;
  maxBytes: number;
  residentBytes: number;
  hits: number;
  misses: number;
  evicted: number;
  expired: number;
}

/** What serving commands takes. */
export interface Services {
  values: Values;
  auth: Authenticator;
  admission: Admission;
  scripts: Scripts;
  valueBytesMax: number;
  /** Of a command, and of a whole transaction. */
  commandBytesMax: number;
  replyBytesMax: number;
  facts(): NodeFacts;
  log: Log;
  auditPurge: Audit;
}

export function createServices(
  parts: Omit<Services, 'scripts' | 'auditPurge' | 'commandBytesMax' | 'replyBytesMax'>,
): Services {
  const { values, admission, valueBytesMax } = parts;
  return {
    ...parts,
    auditPurge: createAudit(parts.log, 'purge'),
    scripts: new Scripts(values, { valueBytesMax, onHeapBytes: (bytes) => admission.setScriptHeapBytes(bytes) }),
    commandBytesMax: Math.max(valueBytesMax + SMALL_BYTES_MAX, Math.floor(admission.transitBytes / 2)),
    replyBytesMax: admission.readBytesMax(valueBytesMax) + SMALL_BYTES_MAX,
  };
}
