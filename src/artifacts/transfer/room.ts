import { ByteGate } from './byte-gate.js';

const CLAIM_SHARE = 0.75;
/** With the claims this leaves a little of the room for the records that the bytes go into. */
const LOAN_SHARE = 0.23;

/**
 * Decides which uploads may take this node's memory, so that they never wait for each other in a circle.
 *
 * An upload of known size claims all its bytes before it sends any, on one owner after the other in order of id. So
 * it only ever waits for uploads that are further along that order than it is.
 *
 * One of unknown size would have to claim the size limit, and they would run one at a time. Instead it borrows as it
 * grows, from a part of the room that claims never use, and never waits for a loan. Only when a loan is refused
 * does it claim the limit, in the same order. A claim is a number and evicts nothing.
 */
export class UploadRoom {
  /** The largest artifact that can finish while all loans are out. */
  readonly sizeMax: number;
  readonly claims: ByteGate;
  private lendableBytes: number;

  constructor(roomBytes: number, sizeMax: number) {
    const claimableBytes = Math.floor(roomBytes * CLAIM_SHARE);
    this.sizeMax = Math.min(sizeMax, claimableBytes);
    this.claims = new ByteGate(claimableBytes);
    this.lendableBytes = Math.floor(roomBytes * LOAN_SHARE);
  }

  borrow(bytes: number): boolean {
    if (bytes > this.lendableBytes) return false;
    this.lendableBytes -= bytes;
    return true;
  }

  repay(bytes: number): void {
    this.lendableBytes += bytes;
  }
}
