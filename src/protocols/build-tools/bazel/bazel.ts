import type { KeyRule, PlainTool } from '../plain/tool.js';
import { completeActions } from './actions.js';
import { BLOB_KIND, HASH_PATTERN, verifiedBlobs } from './blobs.js';

const HASHES: KeyRule = { pattern: HASH_PATTERN, rule: 'a SHA-1, SHA-256, SHA-384 or SHA-512 in lowercase hex' };

export const bazel: PlainTool = {
  name: 'bazel',
  takesInstances: true,
  collections: [
    { kind: 'bazel-action', path: '/ac/', keys: HASHES, isPerInstance: true, checked: completeActions },
    { kind: BLOB_KIND, path: '/cas/', keys: HASHES, checked: verifiedBlobs },
  ],
};
