import { artifactId } from '../base/ids.js';

/** Names an artifact. `kind` is a build tool's artifact type; `kind` and `team` hold no NUL. */
export interface ArtifactName {
  tenant: string;
  kind: string;
  team: string;
  key: string;
}

/** One team's artifacts of one kind: what a purge covers, and what hits are counted by. */
export type ArtifactScope = Omit<ArtifactName, 'key'>;

export function idOf({ tenant, kind, team, key }: ArtifactName): string {
  // A NUL would let one name pass for another's.
  if (kind.includes('\0') || team.includes('\0')) throw new RangeError("an artifact's kind and team hold no NUL");
  return artifactId(tenant, kind, team, key);
}

/** `Meta` is the plain data that an adapter keeps with each artifact of its kind. */
export interface ArtifactInfo<Meta> {
  version: number;
  size: number;
  meta: Meta;
  /** When it was uploaded, by the wall clock of the node that took it. */
  storedAtMs: number;
  /** Where the copy that was found has its bytes. */
  tier: 'memory' | 'disk' | 'bucket';
}

export interface PeekedArtifact<Meta> extends ArtifactInfo<Meta> {
  /** The caller's own copy. Undefined if the artifact is long or not at hand, and has to be opened. */
  bytes: Uint8Array | undefined;
}

export interface OpenArtifact<Meta> extends ArtifactInfo<Meta> {
  /**
   * The bytes of this one version from `start` up to `end`. A chunk is valid only until the next is asked for.
   * It carries on from another copy when its source dies, and throws if there is none. Call it at most once.
   */
  chunks(start?: number, end?: number): AsyncIterable<Uint8Array>;
  /** Always call this, read or not. Safe to repeat. */
  close(): void;
}

export interface Upload<Meta> {
  /** If it throws, nothing is stored and the older version stays. */
  body: AsyncIterable<Uint8Array>;
  /** Undefined if the client did not say. */
  size: number | undefined;
  /** Asked for after the last byte. If it throws, nothing is stored. */
  meta: () => Meta;
  /** The last step before it is stored, when a long upload has all its room. If it rejects, nothing is stored. */
  beforePublish?: (() => Promise<void>) | undefined;
  /** For scratch data, which goes by itself after this long and never to a bucket. */
  ttlMs?: number;
  signal?: AbortSignal;
}

export const LIST_LIMIT_MAX = 1000;

export interface TeamFilter {
  kind: string;
  team: string;
  /** It covers every team whose name starts so. */
  isPrefix: boolean;
}

export interface ArtifactQuery {
  tenant: string;
  kind?: string | undefined;
  team?: string | undefined;
  /** The teams that the caller may see. Cursors hold names too, so they keep to these as well. */
  within?: readonly TeamFilter[] | undefined;
  /** The start of the key. */
  prefix?: string | undefined;
  /** The `next` of the page before. */
  after?: string | undefined;
  /** 1 to `LIST_LIMIT_MAX`. */
  limit: number;
}

export interface ListedArtifact<Meta> extends ArtifactInfo<Meta> {
  name: ArtifactName;
}

export interface ArtifactPage<Meta> {
  /** By kind, team and key. A page can be short, or empty, without being the last. */
  artifacts: ListedArtifact<Meta>[];
  /** Undefined on the last page. Safe in a URL. */
  next: string | undefined;
  /** Members that gave no answer. What only they hold is left out. */
  partialNodes: string[];
}

/** The cluster's artifacts. They need no quorum: a call fails with `UnavailableError` only if no node can take it. */
export interface Artifacts {
  readonly sizeMax: number;
  /** Resolves once the artifact is readable through every node. A refused body is left open, for the caller to drain. */
  put<Meta>(name: ArtifactName, upload: Upload<Meta>): Promise<ArtifactInfo<Meta>>;
  /** Loads no body. Calls made in one turn share one message per peer. */
  stat<Meta>(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined>;
  /** As `stat`, for what was put with a `ttlMs`. Only nodes hold that, so a miss costs no request to a bucket. */
  statScratch<Meta>(name: ArtifactName): Promise<ArtifactInfo<Meta> | undefined>;
  /** As `stat`, but a short artifact comes along. Nothing stays open. */
  peek<Meta>(name: ArtifactName): Promise<PeekedArtifact<Meta> | undefined>;
  open<Meta>(name: ArtifactName): Promise<OpenArtifact<Meta> | undefined>;
  delete(name: ArtifactName): Promise<void>;
  /** Waits for the others who have locked this name, through any node. Always call the function that it gives. */
  lock(name: ArtifactName, signal?: AbortSignal): Promise<() => void>;
  /** One page of the live artifacts on the nodes. It costs every member a scan, and counts as no use of them. */
  list<Meta>(query: ArtifactQuery): Promise<ArtifactPage<Meta>>;
  /** Deletes all of a team's artifacts of one kind, those on nodes that are away too. Their room comes back later. */
  purge(tenant: string, kind: string, team: string): Promise<void>;
}
