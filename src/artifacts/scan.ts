import { UnavailableError } from '../base/errors.js';
import { Pacer } from '../base/pacer.js';
import type { Runtime } from '../base/runtime.js';
import type { Network } from '../cluster/network.js';
import type { Topology } from '../cluster/types.js';
import type { LocalCopies } from './tiers/copies.js';

const SCANS_WAITING_MAX = 64;
/** A scan makes way for requests only this long, so that it does not time out for their sake. */
const POLITE_MS = 5000;

/** What a scan of every member's artifacts needs. */
export interface ScanOptions {
  copies: LocalCopies;
  partitionCount: number;
  topology: Topology;
  network: Network;
  runtime: Runtime;
}

/** Walks this node's artifact ids in slices. Scans take turns, so their memory does not add up. */
export class ArtifactScanner {
  private queue: Promise<unknown> = Promise.resolve();
  private waiting = 0;

  constructor(
    private readonly copies: LocalCopies,
    private readonly partitionCount: number,
    private readonly runtime: Runtime,
  ) {}

  /** Visits the ids that start with `prefix`, those of marks too, in no order. */
  scan(prefix: string, visit: (id: string) => void | Promise<void>): Promise<void> {
    if (this.waiting >= SCANS_WAITING_MAX) {
      return Promise.reject(new UnavailableError('too many scans of artifacts are waiting'));
    }
    this.waiting++;
    const pacer = new Pacer(this.runtime, this.runtime.nowMs() + POLITE_MS);
    const scan = this.queue.then(() => this.walk(pacer, prefix, visit));
    const leave = (): number => this.waiting--;
    this.queue = scan.then(leave, leave);
    return scan;
  }

  private async walk(pacer: Pacer, prefix: string, visit: (id: string) => void | Promise<void>): Promise<void> {
    for (let partition = 0; partition < this.partitionCount; partition++) {
      for (const id of await this.copies.ids(partition)) {
        if (!id.startsWith(prefix)) continue;
        await visit(id);
        if (pacer.isSliceOver()) await pacer.pause();
      }
      if (pacer.isSliceOver()) await pacer.pause();
    }
  }
}
