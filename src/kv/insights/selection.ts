import { DATABASE_COUNT, stemOf } from '../../base/ids.js';
import type { InsightsQuery } from './types.js';

const SEPARATOR = /[:/]/g;

/**
 * The keys that a query is about. A key's _name_ is its database as one character, and then the key. It holds nothing
 * of the tenant, and never starts with a byte-order mark, which msgpackr may drop.
 */
export class Selection {
  readonly isWholeTenant: boolean;
  private readonly stem: string;

  constructor(private readonly query: InsightsQuery) {
    this.stem = stemOf(query.tenant);
    this.isWholeTenant = query.prefix === '' && query.database === undefined;
  }

  /** Undefined for an id that is not selected. */
  nameOf(id: string): string | undefined {
    const { stem, query } = this;
    const database = id.charCodeAt(stem.length);
    if (!id.startsWith(stem) || !(database < DATABASE_COUNT) || database !== (query.database ?? database)) return;
    const keyAt = stem.length + (database === 0 ? 1 : 2);
    return id.startsWith(query.prefix, keyAt) ? id[stem.length] + id.slice(keyAt) : undefined;
  }

  /** The name up to and with the next separator after the query's prefix, or else up to the end of that prefix. */
  groupOf(name: string): string {
    const restAt = 1 + this.query.prefix.length;
    SEPARATOR.lastIndex = restAt;
    return name.slice(0, SEPARATOR.test(name) ? SEPARATOR.lastIndex : restAt);
  }
}

export const partsOf = (name: string): { key: string; db: number } => ({ key: name.slice(1), db: name.charCodeAt(0) });
