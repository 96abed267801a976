// Artifact replication and real stores on vitest's fake clock, over a network that delays and reorders.
import { createCipheriv, createHash } from 'node:crypto';
import { pack, unpack } from 'msgpackr';
import { vi } from 'vitest';
import { createArtifacts } from '../../src/artifacts/service.js';
import type { Disk } from '../../src/artifacts/tiers/disk/disk.js';
import { HeldArtifacts } from '../../src/artifacts/transfer/held.js';
import type { ArtifactName, Artifacts } from '../../src/artifacts/types.js';
import type { Runtime } from '../../src/base/runtime.js';
import { CallError, type Network } from '../../src/cluster/network.js';
import type { Member, Topology } from '../../src/cluster/types.js';
import { createStore } from '../../src/store/store.js';
import type { Store } from '../../src/store/types.js';
import type { Replicated } from '../../src/sync/types.js';

export const KIB = 1024;
export const MIB = 1024 * KIB;
const SUSPECT_AFTER_MS = 2000;

/** The same for the same seed, and with no repeats that would hide a misplaced chunk. */
export function bytesOf(seed: string, size: number): Buffer {
  const key = createHash('sha256').update(seed).digest();
  return createCipheriv('aes-256-ctr', key, Buffer.alloc(16)).update(Buffer.alloc(size));
}

export const nameOf = (key: string): ArtifactName => ({ tenant: 'default', kind: 'test', team: 't', key });

export interface ArtifactNode {
  member: Member;
  store: Store;
  artifacts: Artifacts;
  transfer: HeldArtifacts;
  sync: Replicated;
  /** While set, the node neither sends nor answers. */
  silentSinceMs: number | undefined;
  /** Added to the time that each call to the node takes. */
  lagMs: number;
  /** The newest peer protocol that it speaks. */
  protocol: number;
}

/** Moves the fake clock until the work has settled. */
export async function run<T>(work: Promise<T>, limitMs = 600_000): Promise<T> {
  let settled = false;
  const settle = () => {
    settled = true;
  };
  work.then(settle, settle);
  const giveUpMs = Date.now() + limitMs;
  for (await vi.advanceTimersByTimeAsync(0); !settled; await vi.advanceTimersByTimeAsync(20)) {
    if (Date.now() > giveUpMs) throw new Error(`still not done after ${limitMs} ms of simulated time`);
  }
  return work;
}

/** One partition, whose owners the test sets. */
export class ArtifactNodes {
  readonly nodes: ArtifactNode[] = [];
  /** Indexes into `nodes`. */
  owners = [0, 1, 2];
  /** Those that the partition is moving to. */
  newcomers: number[] = [];
  /** The methods called so far. */
  readonly calls: string[] = [];
  readonly warnings: string[] = [];
  readonly #handlers = new Map<string, (request: never) => unknown>();
  #seed: number;

  constructor({ size = 3, maxBytes = 32 * MIB, seed = 1, skewsMs = [] as number[], disks = [] as Disk[] } = {}) {
    this.#seed = seed;
    for (let index = 0; index < size; index++) this.#add(`n${index}`, maxBytes, skewsMs[index] ?? 0, disks[index]);
  }

  random(): number {
    this.#seed = (Math.imul(this.#seed, 1664525) + 1013904223) >>> 0;
    return this.#seed / 2 ** 32;
  }

  #add(id: string, maxBytes: number, skewMs: number, disk: Disk | undefined): void {
    const member = { id, address: id, incarnation: this.nodes.length + 1, zone: '', leaving: false };
    const runtime: Runtime = {
      nowMs: () => Date.now(),
      wallUs: () => (Date.now() + skewMs) * 1000,
      after(delayMs, action) {
        const timer = setTimeout(action, delayMs);
        return () => clearTimeout(timer);
      },
      soon: (action) => void setTimeout(action, 0),
      random: () => this.random(),
    };
    let highest = 0;
    const observe = (version: number) => {
      highest = Math.max(highest, version);
    };
    const next = () => {
      observe(Math.max(highest + 1, runtime.wallUs()));
      return highest;
    };
    const store = createStore({ runtime, maxBytes, partitionCount: 1, ghostMs: 1000 });
    const node = { member, store, silentSinceMs: undefined, lagMs: 0, protocol: 2 } as ArtifactNode;
    const replicate = (sync: Replicated) => {
      node.sync = sync;
    };
    const quiet = () => {};
    node.transfer = new HeldArtifacts({
      core: { store, topology: this.#topologyOf(member), versions: { next, observe }, replicate },
      network: this.#networkOf(node),
      runtime,
      log: { debug: quiet, info: quiet, warn: (_, message) => void this.warnings.push(message), error: console.error },
      sizeMax: 1024 * MIB,
      disk,
    });
    node.artifacts = createArtifacts({ held: node.transfer, runtime });
    this.nodes.push(node);
  }

  /** Puts another handler in place of the node's own. */
  override(node: ArtifactNode, method: string, handler: (request: never) => unknown): void {
    this.#handlers.set(`${node.member.address} ${method}`, handler);
  }

  #at(address: string): ArtifactNode {
    return this.nodes.find((node) => node.member.address === address) as ArtifactNode;
  }

  #topologyOf(self: Member): Topology {
    return {
      self,
      replication: 3,
      route: () => {
        const members = [...this.owners, ...this.newcomers].map((index) => this.nodes[index].member);
        const [mask, needed] = [2 ** this.owners.length - 1, (this.owners.length >> 1) + 1];
        const ownerIds = this.owners.map((index) => this.nodes[index].member.id);
        return { members, ownerIds, ownerMask: mask, targetMask: mask, ownersNeeded: needed, targetsNeeded: needed };
      },
      members: () => this.nodes.map(({ member }) => ({ ...member, state: 'alive', partitions: 1 })),
      isReachable: (member) =>
        member === self || Date.now() - (this.#at(member.address).silentSinceMs ?? Infinity) < SUSPECT_AFTER_MS,
      silentMs: (member) => Date.now() - (this.#at(member.address).silentSinceMs ?? Date.now()),
    };
  }

  #networkOf(from: ArtifactNode): Network {
    return {
      handle: (method, handler) => this.#handlers.set(`${from.member.address} ${method}`, handler),
      protocolOf: (address) => Math.min(from.protocol, this.#at(address).protocol),
      call: (address, method, request, { timeoutMs }) =>
        new Promise((resolve, reject) => {
          this.calls.push(method);
          const timer = setTimeout(() => reject(new CallError('timeout')), timeoutMs);
          const carry = (body: unknown, deliver: (body: never) => void) => {
            const frame = Buffer.from(pack(body));
            const isCut = () => from.silentSinceMs !== undefined || this.#at(address).silentSinceMs !== undefined;
            const delayMs = 1 + this.random() * 8 + this.#at(address).lagMs / 2;
            setTimeout(() => isCut() || deliver(unpack(frame) as never), delayMs);
          };
          carry(request, async (received) => {
            carry(await this.#handlers.get(`${address} ${method}`)?.(received), (reply) => {
              clearTimeout(timer);
              resolve(reply);
            });
          });
        }),
    };
  }
}

interface PutOptions {
  sized?: boolean;
  /** Called before each piece of the body is given. */
  before?: (offset: number) => unknown;
  signal?: AbortSignal;
}

export function put(node: ArtifactNode, key: string, bytes: Buffer, { sized = true, before, signal }: PutOptions = {}) {
  async function* body() {
    for (let offset = 0; offset < bytes.length; offset += 100_000) {
      await before?.(offset);
      yield bytes.subarray(offset, offset + 100_000);
    }
  }
  const meta = () => ({ digest: digestOf(bytes) });
  return node.artifacts.put(nameOf(key), { body: body(), size: sized ? bytes.length : undefined, meta, signal });
}

export const digestOf = (bytes: Uint8Array): string => createHash('sha1').update(bytes).digest('hex');

/** The digest of the bytes, which must be the one in their metadata. `after` is called after each chunk. */
export async function read(node: ArtifactNode, key: string, after?: (offset: number) => unknown) {
  const artifact = await node.artifacts.open<{ digest: string }>(nameOf(key));
  if (!artifact) return undefined;
  try {
    const hash = createHash('sha1');
    let offset = 0;
    for await (const chunk of artifact.chunks()) {
      hash.update(chunk);
      offset += chunk.length;
      await after?.(offset);
    }
    const digest = hash.digest('hex');
    if (digest !== artifact.meta.digest || offset !== artifact.size) throw new Error(`${key} is not whole`);
    return digest;
  } finally {
    artifact.close();
  }
}
