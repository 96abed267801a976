// The fields of Buck's messages that a cache needs.
import type { ValueOf } from './codec.js';

export const REQUEST_TYPES = { fetch: 100, store: 101, multiFetch: 102, delete: 105, contains: 107 };
export const FETCH_RESULTS = { hit: 100, miss: 101, askAgain: 102 };
export const CONTAINS_RESULTS = { contains: 0, lacks: 1 };

const RULE_KEY = { hash: [1, 'string'] } as const;
const PAYLOAD = { sizeBytes: [1, 'i64'] } as const;
const KEYS = { ruleKeys: [1, [RULE_KEY]] } as const;

const METADATA = {
  ruleKeys: [1, [RULE_KEY]],
  pairs: [2, 'map'],
  buildTarget: [3, 'string'],
  repository: [4, 'string'],
  obsoleteCrc32: [5, 'string'],
  scheduleType: [6, 'string'],
  md5: [7, 'string'],
  isDistributed: [8, 'bool'],
  producerId: [9, 'string'],
  buildTimeMs: [10, 'i64'],
  producerHostname: [11, 'string'],
  sizeBytes: [12, 'i64'],
  configuration: [13, 'string'],
} as const;

export const REQUEST = {
  type: [1, 'i32'],
  payloads: [100, [PAYLOAD]],
  fetch: [101, { ruleKey: [1, RULE_KEY] }],
  store: [102, { metadata: [1, METADATA] }],
  multiFetch: [103, KEYS],
  delete: [105, KEYS],
  contains: [107, KEYS],
} as const;

export const RESPONSE = {
  wasSuccessful: [1, 'bool'],
  errorMessage: [2, 'string'],
  type: [10, 'i32'],
  payloads: [100, [PAYLOAD]],
  fetch: [101, { exists: [1, 'bool'], metadata: [2, METADATA] }],
  store: [102, {}],
  multiFetch: [103, { results: [1, [{ type: [1, 'i32'], metadata: [2, METADATA] }]] }],
  delete: [105, {}],
  contains: [107, { results: [1, [{ type: [1, 'i32'] }]] }],
} as const;

export type Metadata = ValueOf<typeof METADATA>;
export type ThriftRequest = ValueOf<typeof REQUEST>;
export type ThriftResponse = ValueOf<typeof RESPONSE>;
