import { tenantOf } from '../../base/ids.js';
import { Limiter } from '../../base/limiter.js';
import type { Runtime } from '../../base/runtime.js';
import type { SizeLimit } from '../../store/types.js';
import type { LocalCopies } from '../tiers/copies.js';

const CLAIM_SHARE = 0.75;
/** With the claims this leaves a little of the room for the records that the bytes go into. */
const LOAN_SHARE = 0.23;

/**
 * Divides this node's room for artifacts among uploads, so that they never wait for each other in a circle.
 *
 * An upload of known size claims all its bytes before it sends any, on one owner after the other in order of id.
 * Without that order, one upload could take the room on A and wait for B, while another has B's and waits for A.
 *
 * One of unknown size would have to claim the size limit, and they would run one at a time. Instead it borrows as it
 * grows, from a part of the room that claims never use, and never waits for a loan. Only when a loan is refused
 * does it claim the limit, in the same order. A claim is a number and evicts nothing.
 */
export class Room {
  /** The largest artifact that can finish while all loans are out. */
  readonly sizeMax: number;
  readonly claims: Limiter;
  readonly loans: Limiter;
  private readonly quotas = new Map<string, Limiter>();

  constructor(
    private readonly copies: LocalCopies,
    sizeMax: number,
    private readonly runtime: Runtime,
  ) {
    this.claims = new Limiter(runtime, { capacity: Math.floor(copies.sizeMax * CLAIM_SHARE) });
    this.loans = new Limiter(runtime, { capacity: Math.floor(copies.sizeMax * LOAN_SHARE) });
    this.sizeMax = Math.min(sizeMax, this.claims.capacity);
  }

  limitFor(id: string): SizeLimit {
    const limit = this.copies.limitFor(id);
    return limit.sizeMax < this.sizeMax ? limit : { sizeMax: this.sizeMax, quotaBytes: undefined };
  }

  /**
   * The claims on the tenant's quota, if it has one below the node's room. They come before `claims`, so that a tenant's
   * uploads neither fill its quota half-finished and wait for each other, nor hold the node's room while they wait.
   */
  quotaClaims(id: string): Limiter | undefined {
    const tenant = tenantOf(id);
    const capacity = this.copies.limitFor(id).sizeMax;
    if (capacity >= this.copies.sizeMax) this.quotas.delete(tenant);
    else if (this.quotas.get(tenant)?.capacity !== capacity)
      this.quotas.set(tenant, new Limiter(this.runtime, { capacity }));
    return this.quotas.get(tenant);
  }
}
