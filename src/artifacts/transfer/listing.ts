import { artifactId } from '../../base/ids.js';
import { Listing } from '../../cluster/listing.js';
import type { Network } from '../../cluster/network.js';
import { Scanner } from '../../cluster/scan.js';
import { isNewer } from '../tiers/copies.js';
import {
  type ArtifactName,
  type ArtifactPage,
  type ArtifactQuery,
  LIST_LIMIT_MAX,
  type ListedArtifact,
  type TeamFilter,
} from '../types.js';
import type { ArtifactContext } from './context.js';
import { type Listed, toWire } from './messages.js';
import { infoOf } from './meta.js';
import type { ArtifactPurges } from './purges.js';

const LISTINGS_MAX = 8;
/** Each request costs every member a whole scan, so it asks for the most, however short the page. */
const RECORDS_PER_SCAN = LIST_LIMIT_MAX + 1;
const SCANS_MAX = 4;
const REPLY_META_BYTES_MAX = 1024 * 1024;

interface ScanRequest {
  tenant: string;
  kind: string | null;
  team: string | null;
  /** A node of the first release ignores this, so the results are filtered again. */
  within?: readonly TeamFilter[] | null;
  prefix: string;
  /** An id, or empty. */
  after: string;
}

interface ScanReply {
  /** Ascending. Tombstones are among them, because one member's tombstone hides another's older copy. */
  entries: Listed[];
  more: boolean;
}

/** Lists the cluster's artifacts. The newest record under each id decides. */
export class ArtifactListing {
  private readonly scanner: Scanner;
  private readonly listing: Listing<ScanRequest, ScanReply, Listed>;

  constructor(
    private readonly context: ArtifactContext,
    network: Network,
    private readonly purges: ArtifactPurges,
  ) {
    const { topology, runtime, peers } = context;
    this.scanner = new Scanner(runtime, peers.partitionCount);
    this.listing = new Listing({
      topology,
      network,
      runtime,
      method: 'artifacts.scan',
      scanHere: (request) => this.scanHere(request),
      entriesOf: (reply) => reply.entries,
      keyOf: (entry) => entry.id,
      listingsMax: LISTINGS_MAX,
    });
  }

  async list<Meta>(query: ArtifactQuery): Promise<ArtifactPage<Meta>> {
    const { tenant, kind = null, team = null, within = null, prefix = '', limit } = query;
    if (!Number.isInteger(limit) || limit < 1 || limit > LIST_LIMIT_MAX) {
      throw new RangeError(`a page has 1 to ${LIST_LIMIT_MAX} artifacts`);
    }
    const artifacts: ListedArtifact<Meta>[] = [];
    const tenantPrefix = tenantPrefixOf(tenant);
    let lastId = query.after ? tenantPrefix + Buffer.from(query.after, 'base64url').toString() : '';
    const firstId = lastId;
    const { isStopped, partialNodes } = await this.listing.walk({
      consistency: 'one',
      after: lastId,
      requestFor(after, scans) {
        const mayGoOn = (scans < SCANS_MAX || lastId === firstId) && artifacts.length < limit;
        return mayGoOn ? { tenant, kind, team, within, prefix, after } : undefined;
      },
      visit: async (rows) => {
        for (const { key: id, copies } of rows) {
          const record = copies.map(({ entry }) => entry.record).reduce((a, b) => (isNewer(b, a) ? b : a));
          const name = nameOf(tenant, id);
          if (!isWithin(name, within)) continue;
          if (record.live && record.version > (await this.purges.purgedUpTo(name))) {
            if (artifacts.length === limit) return false;
            artifacts.push({ name, ...infoOf<Meta>(record) });
          }
          lastId = id;
        }
        return true;
      },
    });
    const next = isStopped ? Buffer.from(lastId.slice(tenantPrefix.length)).toString('base64url') : undefined;
    return { artifacts, next, partialNodes };
  }

  private async scanHere({ tenant, kind, team, within = null, prefix, after }: ScanRequest): Promise<ScanReply> {
    const { copies, runtime } = this.context;
    const idPrefix = tenantPrefixOf(tenant) + (kind === null ? '' : `${kind}\0`);
    const { keys: ids, more } = await this.scanner.lowest({
      after,
      count: RECORDS_PER_SCAN,
      keysIn: (partition, wants) => copies.ids(partition).filter((id) => id.startsWith(idPrefix) && wants(id)),
      matches(id) {
        const name = nameOf(tenant, id);
        return (team === null || name.team === team) && name.key.startsWith(prefix) && isWithin(name, within);
      },
    });
    const entries: Listed[] = [];
    let metaBytes = 0;
    for (const id of ids) {
      if (metaBytes > REPLY_META_BYTES_MAX) return { entries, more: true };
      const record = copies.stat(id, false);
      if (record) entries.push({ id, record: toWire(record, runtime.nowMs()) });
      metaBytes += record?.meta?.length ?? 0;
    }
    return { entries, more };
  }
}

function isWithin(name: ArtifactName, filters: readonly TeamFilter[] | null): boolean {
  const covers = ({ kind, team, isPrefix }: TeamFilter): boolean =>
    name.kind === kind && (isPrefix ? name.team.startsWith(team) : name.team === team);
  return filters?.some(covers) ?? true;
}

function tenantPrefixOf(tenant: string): string {
  const id = artifactId(tenant, '', '', '');
  return id.slice(0, id.indexOf('\0') + 1);
}

function nameOf(tenant: string, id: string): ArtifactName {
  const [, kind, team, ...key] = id.split('\0');
  return { tenant, kind, team, key: key.join('\0') };
}
