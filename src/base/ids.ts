// An id is the one name of an entry in the store and on the wire: a letter for its kind, its tenant, NUL, and
// the rest. Callers' text only ever comes last, so no crafted key reaches another kind or tenant.

export const DEFAULT_TENANT = 'default';
/** Each tenant has this many sets of keys. Database 0 is the one that HTTP means unless it names another. */
export const DATABASE_COUNT = 16;
export const PARTITION_COUNT = 4096;
/** A bucket is a part of a partition with its own floor. More of them make a floor hide fewer keys. */
export const BUCKETS_PER_PARTITION = 4;

// The default tenant is left out, because its name would cost seven bytes in every entry.
const tenantPart = (tenant: string): string => (tenant === DEFAULT_TENANT ? '' : tenant);

/** `tenant` holds no NUL. */
export function valueId(tenant: string, key: string): string {
  return `v${tenantPart(tenant)}\0${key}`;
}

/** What the ids of a tenant's values start with. A NUL comes next, or else the number of a database and a NUL. */
export const stemOf = (tenant: string): string => `v${tenantPart(tenant)}`;

/** `tenant`, `kind` and `team` hold no NUL. */
export function artifactId(tenant: string, kind: string, team: string, key: string): string {
  return `a${tenantPart(tenant)}\0${kind}\0${team}\0${key}`;
}

/**
 * The name that stands for the tenant in the ids of one of its databases. It ends in a control character, which no
 * tenant's name holds. `database` is at most `DATABASE_COUNT`: that last one is the node's own, and callers cannot pick it.
 */
export function keyspaceOf(tenant: string, database: number): string {
  return database === 0 ? tenant : tenantPart(tenant) + String.fromCharCode(database);
}

/** Whether this code unit of an id, after its kind, ends the tenant's name. */
export const endsTenant = (unit: number): boolean => unit <= DATABASE_COUNT;

export function databaseOfKeyspace(keyspace: string): number {
  const last = keyspace.charCodeAt(keyspace.length - 1);
  return endsTenant(last) ? last : 0;
}

/** The tenant that pays for a keyspace. */
export function tenantOfKeyspace(keyspace: string): string {
  return (endsTenant(keyspace.charCodeAt(keyspace.length - 1)) ? keyspace.slice(0, -1) : keyspace) || DEFAULT_TENANT;
}

/** The same for all of a tenant's databases. */
export function tenantOf(id: string): string {
  return tenantOfKeyspace(id.slice(1, id.indexOf('\0')));
}

const HASH_SEED = 0x811c9dc5 | 0;

/**
 * FNV-1a over UTF-16 units, with a final mix. All nodes must agree on it: it is part of the peer protocol.
 * A shared prefix need be hashed only once: `hashId(rest, startHash(prefix))` is `hashId(prefix + rest)`.
 */
export function hashId(id: string, seed = HASH_SEED): number {
  return finishHash(startHash(id, seed));
}

export function startHash(text: string, seed = HASH_SEED): number {
  let hash = seed;
  for (let index = 0; index < text.length; index++) hash = hashStep(hash, text.charCodeAt(index));
  return hash;
}

export function hashStep(hash: number, unit: number): number {
  return Math.imul(hash ^ unit, 0x01000193);
}

export function finishHash(state: number): number {
  let hash = Math.imul(state ^ (state >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}

/** `partitionCount` is a power of two. The buckets of partition p are p × 4 to p × 4 + 3. */
export function bucketOf(hash: number, partitionCount: number): number {
  return hash & (partitionCount * BUCKETS_PER_PARTITION - 1);
}

export function partitionOfHash(hash: number, partitionCount: number): number {
  return (bucketOf(hash, partitionCount) / BUCKETS_PER_PARTITION) | 0;
}

export function partitionOf(id: string, partitionCount: number): number {
  return partitionOfHash(hashId(id), partitionCount);
}
