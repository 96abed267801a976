// The bucket's layer over `ArtifactNodes`, in this process and on the real clock.

import { createArtifacts } from '../../src/artifacts/service.js';
import { openBucket } from '../../src/artifacts/tiers/bucket/open.js';
import type { S3Options } from '../../src/artifacts/tiers/bucket/s3-client.js';
import { BucketTransfer } from '../../src/artifacts/transfer/bucket/bucket.js';
import { type Runtime, systemRuntime } from '../../src/base/runtime.js';
import { CallError } from '../../src/cluster/network.js';
import type { Topology } from '../../src/cluster/types.js';
import { ArtifactNodes, MIB } from './artifact-nodes.js';

type Options = Omit<S3Options, 'timeoutMs'> &
  Partial<{ size: number; timeoutMs: number; diskPath: string; ageMsMax: number; runtime: Runtime }>;

/** Empty nodes, so a second call with the same URL is a cluster that has lost everything. */
export function bucketNodes({ size = 1, diskPath, ageMsMax, runtime = systemRuntime, ...s3 }: Options) {
  const inner = new ArtifactNodes({ size, maxBytes: 64 * MIB });
  inner.owners = inner.nodes.map((_, index) => index);
  const members = inner.nodes.map(({ member }) => member);
  const isUp = (id: string) => inner.nodes.some((node) => node.member.id === id && node.silentSinceMs === undefined);
  const handlers = new Map<string, (request: never) => unknown>();
  return inner.nodes.map((node) => {
    const lines: string[] = [];
    const note = (fields: object, message: string) => void lines.push(`${message} ${JSON.stringify(fields)}`);
    const topology = {
      self: node.member,
      route: () => ({ members }),
      members: () => members,
      isReachable: ({ id }: { id: string }) => isUp(id),
    };
    const log = { debug() {}, info() {}, warn: note, error: note };
    const bucket = new BucketTransfer({
      tier: openBucket({ timeoutMs: 20_000, ...s3 }, diskPath, runtime, log),
      held: node.transfer,
      core: {
        store: node.store,
        topology: topology as unknown as Topology,
        versions: { next: runtime.wallUs, observe() {} },
      },
      network: {
        handle: (method, handler) => handlers.set(`${node.member.id} ${method}`, handler),
        async call(address, method, request) {
          if (!isUp(address)) throw new CallError('unreachable');
          return handlers.get(`${address} ${method}`)?.(structuredClone(request) as never) as never;
        },
      },
      runtime,
      log,
      ageMsMax,
    });
    const kill = () => {
      node.silentSinceMs = 0;
      bucket.close();
    };
    const artifacts = createArtifacts({ held: node.transfer, bucket, ageMsMax, runtime });
    return { ...node, held: node, artifacts, stats: () => bucket.stats(), warnings: lines, kill };
  });
}
