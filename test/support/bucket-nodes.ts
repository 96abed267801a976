// The bucket's layer over `ArtifactNodes`, in this process and on the real clock.

import { type BucketOptions, openBucketTier } from '../../src/artifacts/tiers/bucket/bucket-tier.js';
import type { HeldArtifacts } from '../../src/artifacts/types.js';
import { systemRuntime as runtime } from '../../src/base/runtime.js';
import { CallError } from '../../src/cluster/network.js';
import type { Topology } from '../../src/cluster/types.js';
import { ArtifactNodes, MIB } from './artifact-nodes.js';

type Options = Pick<BucketOptions, 'url' | 'credentials'> & Partial<BucketOptions> & { size?: number };

/** Empty nodes, so a second call with the same URL is a cluster that has lost everything. */
export function bucketNodes({ size = 1, ...options }: Options) {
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
    const tier = openBucketTier({
      held: node.artifacts as HeldArtifacts,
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
      log: { debug() {}, info() {}, warn: note, error: note },
      timeoutMs: 20_000,
      diskPath: undefined,
      ageMsMax: undefined,
      ...options,
    });
    const kill = () => {
      node.silentSinceMs = 0;
      tier.close();
    };
    return { ...node, held: node, artifacts: tier.artifacts, stats: tier.stats, warnings: lines, kill };
  });
}
