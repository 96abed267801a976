import { hashId } from '../../base/ids.js';
import { ignore, type Runtime } from '../../base/runtime.js';
import type { Network } from '../../cluster/network.js';
import type { Core } from '../types.js';
import { isSampled, type KeySample, primaryOf } from './key-sample.js';
import type { SampledReads } from './tenants.js';
import { INSIGHTS_PROTOCOL } from './types.js';

const METHOD = 'insights.reads.1';
const BATCH = { reads: 128, characters: 8192, waitMs: 100 };
const CALLS_PER_PEER_MAX = 4;
const TIMEOUT_MS = 2000;

/** The reply is the receiver's level. */
interface Reads {
  level: number;
  /** The sender's. */
  affordableLevel?: number;
  ids: string[];
  areHits: boolean[];
}

interface Peer {
  /** As it last said. */
  level: number;
  waiting: Reads | undefined;
  characters: number;
  calls: number;
}

/** Brings each read of a sampled key to the key's primary, whichever node took it. What cannot be sent is dropped. */
export class Relay implements SampledReads {
  private readonly peers = new Map<string, Peer>();
  /** The lowest sampling level of any member, and so the widest sample. */
  level = 0;
  private ownLevel = 0;
  private cancelFlush: (() => void) | undefined;

  constructor(
    private readonly core: Core,
    private readonly network: Network,
    private readonly runtime: Runtime,
    private readonly sample: KeySample,
  ) {
    network.handle<Reads>(METHOD, ({ level, affordableLevel = 0, ids, areHits }) => {
      sample.narrowTo(affordableLevel);
      for (const [at, id] of ids.entries()) {
        const hash = hashId(id);
        if (isSampled(hash, sample.level)) sample.read(id, hash, areHits[at], level);
      }
      return sample.level;
    });
  }

  read(id: string, hash: number, isHit: boolean): void {
    const { sample } = this;
    const primary = primaryOf(this.core, hash);
    if (!primary) return;
    if (primary.incarnation === this.core.topology.self.incarnation) {
      if (isSampled(hash, sample.level)) sample.read(id, hash, isHit, this.level);
      if (sample.level !== this.ownLevel) this.findLevel();
    } else if (this.network.protocolOf(primary.address) >= INSIGHTS_PROTOCOL) {
      this.queue(primary.address, id, hash, isHit);
    }
  }

  /** A peer that was sent nothing lately may have gone, or have a lower level by now. */
  forgetPeers(): void {
    for (const [address, { waiting, calls }] of this.peers) if (!waiting && calls === 0) this.peers.delete(address);
    this.findLevel();
  }

  stop(): void {
    this.cancelFlush?.();
  }

  private findLevel(): void {
    this.level = this.ownLevel = this.sample.level;
    for (const peer of this.peers.values()) this.level = Math.min(this.level, peer.level);
  }

  private flush(): void {
    this.cancelFlush = undefined;
    for (const [address, peer] of this.peers) void this.send(address, peer);
  }

  private queue(address: string, id: string, hash: number, isHit: boolean): void {
    let peer = this.peers.get(address);
    if (!peer) {
      peer = { level: this.level, waiting: undefined, characters: 0, calls: 0 };
      this.peers.set(address, peer);
    }
    if (peer.level < this.sample.affordableLevel) {
      // A batch has one level, so the wider one goes first.
      void this.send(address, peer);
      peer.level = this.sample.affordableLevel;
    }
    if (!isSampled(hash, peer.waiting?.level ?? peer.level)) return;
    this.sample.relayed();
    peer.waiting ??= { level: peer.level, ids: [], areHits: [] };
    peer.waiting.ids.push(id);
    peer.waiting.areHits.push(isHit);
    peer.characters += id.length;
    if (peer.waiting.ids.length >= BATCH.reads || peer.characters >= BATCH.characters) void this.send(address, peer);
    // In a large cluster it waits longer, so that the messages in a second stay few.
    else this.cancelFlush ??= this.runtime.after(BATCH.waitMs * Math.ceil(this.peers.size / 4), () => this.flush());
  }

  private async send(address: string, peer: Peer): Promise<void> {
    const reads = peer.waiting;
    peer.waiting = undefined;
    peer.characters = 0;
    if (!reads || peer.calls >= CALLS_PER_PEER_MAX) return;
    reads.affordableLevel = this.sample.affordableLevel;
    peer.calls++;
    const level = await this.network.call<number>(address, METHOD, reads, { timeoutMs: TIMEOUT_MS }).catch(ignore);
    peer.calls--;
    // A silent peer must not hold this node at a level that it cannot afford.
    peer.level = typeof level === 'number' ? level : Math.max(peer.level, this.sample.level);
    this.findLevel();
  }
}
