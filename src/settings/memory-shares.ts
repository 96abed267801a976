// How SHOAL_MAX_MEMORY is shared out. `memoryBytes` is that setting.
import { MIB } from './parsers.js';
import type { Settings } from './table.js';

/** What work adds to a node that has only loaded: compiled code, a larger heap, and artifacts that stream through it. */
const WORKING_BYTES = 22 * MIB;
/** How much the share differs from start to start, by what the loader's threads leave with the allocator. */
const RUNTIME_SPREAD_BYTES = 4 * MIB;
export const STORE_BYTES_MIN = 16 * MIB;

/** The share of Node.js, from the resident memory of a node that has loaded its code and holds no data. */
export function runtimeBytesOf(loadedBytes: number): number {
  return Math.ceil(loadedBytes / MIB) * MIB + WORKING_BYTES;
}

/** What is left for entries. Node.js takes its share, and transfers and garbage grow with the rest. */
export function storeBytesOf(memoryBytes: number, runtimeBytes: number): number {
  return Math.max(STORE_BYTES_MIN, Math.floor(((memoryBytes - runtimeBytes) * 7) / 8));
}

/** A setting that holds Node.js and the smallest store at the next start too. Undefined if this one holds them. */
export function memoryBytesAdvised(memoryBytes: number, runtimeBytes: number): number | undefined {
  const neededBytes = runtimeBytes + (STORE_BYTES_MIN * 8) / 7;
  if (neededBytes <= memoryBytes) return undefined;
  return Math.ceil((neededBytes + RUNTIME_SPREAD_BYTES) / (16 * MIB)) * 16 * MIB;
}

/** For large key-value bodies in flight, and as much again for large replies. */
export function transitBytesOf(memoryBytes: number): number {
  return Math.floor(memoryBytes / 16);
}

/** For TLS records that are decrypted before their requests are admitted. */
export function tlsRecordBytesOf(memoryBytes: number): number {
  return Math.floor(memoryBytes / 64);
}

/** TLS connections that Node.js reads by itself. Each may hold 160 KiB, and so all of them 4% of the setting. */
export function unpacedTlsConnectionsOf(memoryBytes: number): number {
  return Math.floor(memoryBytes / (4 * MIB));
}

/** For all that waits to be sent to peers. Streaming artifacts alone can queue 11 MiB for each. */
export function peerQueueBytesOf(memoryBytes: number): number {
  return Math.max(36 * MIB, Math.floor(memoryBytes / 16));
}

/** Dead buffers are collected when they add up to this. */
export function garbageBytesOf(memoryBytes: number): number {
  return Math.min(Math.floor(memoryBytes / 20), 48 * MIB);
}

/** An idle connection takes about 5 KiB, and one that waits with a request several times that. */
function connectionsOf(memoryBytes: number): number {
  return Math.floor(memoryBytes / (64 * 1024));
}

/** What a busy TLS connection holds, mostly inside Node.js and OpenSSL, where no limiter reaches. */
const TLS_CONNECTION_BYTES = 64 * 1024;

type TlsSettings = Pick<Settings, 'memoryBytesMax' | 'apiTlsCert' | 'tlsConnectionsMax'>;

/** So many fit in the quarter by which the process may pass its setting. */
export const freeTlsConnectionsOf = (memoryBytes: number): number => Math.floor(memoryBytes / MIB);

/**
 * The limit of HTTP, Redis and near clients' connections together. Only the operator can lower it for TLS, because an
 * upgrade must turn away no client that the first release took.
 */
export function clientConnectionsOf({ memoryBytesMax, apiTlsCert, tlsConnectionsMax }: TlsSettings): number {
  return (apiTlsCert === undefined ? undefined : tlsConnectionsMax) ?? connectionsOf(memoryBytesMax);
}

/**
 * What entries give up for TLS connections. It is set aside at the start, because the store never returns a page to
 * the system: evicting when the connections come would free nothing for them.
 */
export function tlsBytesOf({ memoryBytesMax, apiTlsCert, tlsConnectionsMax = 0 }: TlsSettings): number {
  if (apiTlsCert === undefined) return 0;
  return Math.max(0, tlsConnectionsMax - freeTlsConnectionsOf(memoryBytesMax)) * TLS_CONNECTION_BYTES;
}

/** Requests in flight give way to TLS connections too. Each byte of transit sizes several limiters. */
export function cededTransitBytesOf(settings: TlsSettings): number {
  return Math.floor(Math.min(transitBytesOf(settings.memoryBytesMax) / 2, tlsBytesOf(settings) / 10));
}
