import { tenantOf } from '../../base/ids.js';
import type { LocalCopies } from '../tiers/copies.js';
import { ByteGate } from './byte-gate.js';

/**
 * The claims on each quota. An upload passes its tenant's gate before it claims the node's room, so that a tenant's
 * uploads neither fill its quota half-finished and wait for each other, nor hold the node's room while they wait.
 */
export class QuotaGates {
  private readonly gates = new Map<string, { gate: ByteGate; sizeMax: number }>();

  constructor(private readonly copies: LocalCopies) {}

  /** Undefined unless the id's tenant has a quota that is smaller than the node's room. */
  gateFor(id: string): ByteGate | undefined {
    const tenant = tenantOf(id);
    const sizeMax = this.copies.sizeMaxFor(id);
    if (sizeMax >= this.copies.sizeMax) this.gates.delete(tenant);
    else if (this.gates.get(tenant)?.sizeMax !== sizeMax)
      this.gates.set(tenant, { gate: new ByteGate(sizeMax), sizeMax });
    return this.gates.get(tenant)?.gate;
  }
}
