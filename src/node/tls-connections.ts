import { type Log, limitLog } from '../base/log.js';
import { ignore, type Runtime } from '../base/runtime.js';
import { freeTlsConnectionsOf } from '../settings/memory-shares.js';
import type { Settings } from '../settings/table.js';

const LOOK_MS = 1000;
const WARNINGS = { lines: 1, perMs: 600_000 };
const ADVICE =
  'this node has more TLS connections than its memory setting covers, and may pass its memory bound; set SHOAL_MAX_TLS_CONNECTIONS';

/** Warns while a node has TLS connections that its memory budget does not cover. Gives what ends the watch. */
export function watchTlsConnections(settings: Settings, count: () => number, runtime: Runtime, log: Log): () => void {
  if (settings.apiTlsCert === undefined || settings.tlsConnectionsMax !== undefined) return ignore;
  const budgeted = freeTlsConnectionsOf(settings.memoryBytesMax);
  const warn = limitLog(log, 'warn', runtime, WARNINGS);
  let cancel = runtime.after(LOOK_MS, look);
  function look(): void {
    const connections = count();
    if (connections > budgeted) warn({ connections, budgeted }, ADVICE);
    cancel = runtime.after(LOOK_MS, look);
  }
  return () => cancel();
}
