import type { Authenticator } from '../auth/types.js';
import type { Log } from '../base/log.js';
import type { Values } from '../kv/service.js';
import type { Stats } from '../management/stats/types.js';
import type { Admission } from '../net/admission.js';
import type { RequestObserver } from '../net/observer.js';
import type { ListenerTls } from '../net/tls/gate.js';
import { RespListener } from '../protocols/resp/listener.js';
import { createServices, type NodeFacts } from '../protocols/resp/services.js';
import { readManifest } from '../settings/package.js';
import type { Settings } from '../settings/table.js';

export interface RespOptions {
  settings: Settings;
  values: Values;
  auth: Authenticator;
  admission: Admission;
  observer: RequestObserver;
  stats: Stats;
  tls: ListenerTls | undefined;
  connectionsMax: number;
  otherConnections(): number;
  log: Log;
}

/** It shares the client listener's credentials, certificate, memory, limit of connections and metrics. */
export function createRespListener(options: RespOptions): RespListener {
  const { settings, values, auth, admission, observer, stats, tls, connectionsMax, otherConnections, log } = options;
  const { valueBytesMax } = settings;
  const { version } = readManifest();

  function facts(): NodeFacts {
    const { id, uptimeMs, memory, lookups, removals, latency } = stats.local();
    return {
      nodeId: id,
      version,
      uptimeMs,
      port: listener.port,
      connections: listener.connectionCount,
      commands: latency.counts.reduce((sum, count) => sum + count, 0),
      usedBytes: memory.storeUsedBytes,
      maxBytes: memory.storeMaxBytes,
      residentBytes: memory.residentBytes,
      ...lookups.value,
      evicted: removals.evicted,
      expired: removals.expired,
    };
  }

  const services = createServices({ values, auth, admission, valueBytesMax, facts, log });
  const listener: RespListener = new RespListener({ services, observer, tls, connectionsMax, otherConnections });
  return listener;
}
