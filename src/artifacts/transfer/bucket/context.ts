import type { BucketTier } from '../../tiers/bucket/open.js';
import type { ArtifactContext } from '../context.js';
import type { HeldArtifacts } from '../held.js';

export interface BucketContext extends BucketTier, Pick<ArtifactContext, 'peers' | 'versions' | 'runtime' | 'log'> {
  held: HeldArtifacts;
  ageMsMax: number | undefined;
}
