import { SettingError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { tlsRecordBytesOf, unpacedTlsConnectionsOf } from '../../settings/memory-shares.js';
import type { Configuration } from '../../settings/read.js';
import type { SettingKey } from '../../settings/table.js';
import { Certificates, type PemFile } from './certificates.js';
import type { ListenerTls } from './gate.js';

export interface NodeTls {
  client: ListenerTls | undefined;
  management: ListenerTls | undefined;
  peer: ListenerTls | undefined;
  close(): void;
}

type FileKey = Extract<SettingKey, `${string}Tls${'Cert' | 'Key' | 'Ca' | 'ClientCa'}`>;

/** When the first is set, the second must be too. */
const NEEDS: readonly [SettingKey, SettingKey][] = [
  ['apiTlsCert', 'apiTlsKey'],
  ['apiTlsKey', 'apiTlsCert'],
  ['apiTlsClientCa', 'apiTlsCert'],
  ['apiTlsClientOptional', 'apiTlsClientCa'],
  ['mgmtTlsCert', 'mgmtTlsKey'],
  ['mgmtTlsKey', 'mgmtTlsCert'],
  ['mgmtTlsClientCa', 'mgmtTlsCert'],
  ['mgmtTlsClientCa', 'authFile'],
  ['peerTlsCert', 'peerTlsKey'],
  ['peerTlsCert', 'peerTlsCa'],
  ['peerTlsKey', 'peerTlsCert'],
  ['peerTlsCa', 'peerTlsCert'],
];

/** Reads the certificates of all three listeners, and watches them until `close`. Throws a `SettingError`. */
export function openTls({ settings, sources }: Configuration, log: Log): NodeTls {
  const faults = NEEDS.filter(([given, needed]) => settings[given] && !settings[needed]).map(
    ([given, needed]) => `${sources[given]}: needs ${sources[needed]} too`,
  );
  if (faults.length > 0) throw new SettingError(faults.join('\n'));

  const opened: Certificates[] = [];
  function close(): void {
    for (const certificates of opened) certificates.close();
  }
  function fileOf(key: FileKey): PemFile | undefined {
    const path = settings[key];
    return path ? { path, source: sources[key] } : undefined;
  }
  function open(keys: FileKey[], options: Omit<ListenerTls, 'certificates'>): ListenerTls | undefined {
    const [cert, key, ca] = keys.map(fileOf);
    if (cert === undefined || key === undefined) return undefined;
    const certificates = new Certificates({ cert, key, ca }, log);
    opened.push(certificates);
    return { certificates, ...options };
  }

  try {
    return {
      client: open(['apiTlsCert', 'apiTlsKey', 'apiTlsClientCa'], {
        clientOptional: settings.apiTlsClientOptional,
        http2: true,
        recordBytesMax: tlsRecordBytesOf(settings.memoryBytesMax),
        unpacedMax: unpacedTlsConnectionsOf(settings.memoryBytesMax),
      }),
      management: open(['mgmtTlsCert', 'mgmtTlsKey', 'mgmtTlsClientCa'], { clientOptional: true, http2: false }),
      peer: open(['peerTlsCert', 'peerTlsKey', 'peerTlsCa'], { clientOptional: false, http2: false }),
      close,
    };
  } catch (error) {
    close();
    throw error;
  }
}
