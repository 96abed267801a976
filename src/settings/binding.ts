import type { Address } from './address.js';
import { hasCredentials } from './groups/auth.js';
import { DEFAULT_PORTS, RESP_PORT } from './groups/listeners.js';
import type { Settings } from './table.js';

export type ListenerKey = keyof typeof DEFAULT_PORTS | 'respAddress';

/** Whether the listener turns away everyone who has no client certificate, whatever the other credentials. */
export function needsCertificate(settings: Settings, key: ListenerKey): boolean {
  const isForClients = key === 'apiAddress' || key === 'respAddress';
  return isForClients && settings.apiTlsClientCa !== undefined && !settings.apiTlsClientOptional;
}

/** A node without credentials is reachable from other machines only where its operator said so. */
export function bindAddressOf(settings: Settings, key: ListenerKey): Address {
  return (
    settings[key] ?? {
      host: hasCredentials(settings) || needsCertificate(settings, key) ? '' : '127.0.0.1',
      port: key === 'respAddress' ? RESP_PORT : DEFAULT_PORTS[key],
    }
  );
}

const BIND_FAILURES: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'this user may not use that port',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the name does not resolve',
  EAI_AGAIN: 'the name does not resolve',
};

export function describeBindFailure(error: NodeJS.ErrnoException): string {
  return BIND_FAILURES[error.code ?? ''] ?? error.message;
}
