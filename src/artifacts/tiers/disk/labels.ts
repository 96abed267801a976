// A record's deadline is on the monotonic clock, and a label's on the wall clock.

import type { Runtime } from '../../../base/runtime.js';
import type { Stamp } from '../../../store/types.js';
import type { LocalRecord } from '../copies.js';
import type { Label } from './format.js';

const wallMsOf = (runtime: Runtime): number => runtime.wallUs() / 1000;

/** With no size it is that of a tombstone. */
export function labelOf(runtime: Runtime, id: string, stamp: Stamp, size: number | undefined): Label {
  const { version, origin, deadlineMs, meta } = stamp;
  const leftMs = deadlineMs - runtime.nowMs();
  return {
    id,
    version,
    origin,
    live: size !== undefined,
    size: size ?? 0,
    expiresAtMs: leftMs === Infinity ? null : Math.round(wallMsOf(runtime) + leftMs),
    meta: meta ? Buffer.from(meta).toString('base64') : null,
  };
}

export function recordOf(runtime: Runtime, { version, origin, live, size, expiresAtMs, meta }: Label): LocalRecord {
  const deadlineMs = expiresAtMs === null ? Infinity : runtime.nowMs() + expiresAtMs - wallMsOf(runtime);
  const metaBytes = meta === null ? undefined : Buffer.from(meta, 'base64');
  return { version, origin, live, size, deadlineMs, meta: metaBytes, isOnDisk: true };
}

export function hasExpired(runtime: Runtime, { expiresAtMs }: Label): boolean {
  return expiresAtMs !== null && expiresAtMs <= wallMsOf(runtime);
}
