export { type Count, type IncrOptions, type KeysOptions, type PurgeTarget, ShoalClient } from './client.js';
export type { Entries, Entry, GrantedLease, Lease, LeaseOptions } from './entries.js';
export { type ErrorCode, ShoalError } from './errors.js';
export type { LoadOptions } from './loads.js';
export type { ClientEvents, ClientStats } from './monitor.js';
export type { CallOptions, ClientOptions, NearOptions, WriteOptions } from './options.js';
