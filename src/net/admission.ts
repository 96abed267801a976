// Admission comes before work: a request gets its memory first, and until then most of it stays in its socket.
// `base/limiter.ts` has the shares, and the order in which they are taken.
import { Limiter, type Refusal } from '../base/limiter.js';
import type { Runtime } from '../base/runtime.js';

/** A body or a value above this is large, and waits apart so that it never holds up small ones. */
export const SMALL_BYTES_MAX = 64 * 1024;
/** A value that is being written is held beside its copies for the peers. */
export const VALUE_COPIES = 3;
/** A round holds as much memory as this many plain keys do. */
export const KEYS_PER_ROUND = 8;
/** More keys in flight would add no speed, and would make turns so long that deadlines and pings are missed. */
const KEYS_IN_FLIGHT_MAX = 4096;
/** What a key in flight holds, at least. */
const KEY_BYTES_MIN = 2048;
/** For guessing how many keys a batch has before it is parsed. */
const BODY_BYTES_PER_KEY = 16;
/** A reply of this size is covered by the cost of its key. */
const COVERED_BYTES = 512;
const READ_BYTES_MAX = 32 * 1024 * 1024;
const WAIT_MS_MAX = 30_000;
/** The least room in each limiter's queue. It is twice the connections if that is more, for HTTP/2's streams. */
const WAITERS_MIN = 10_000;

export interface AdmissionOptions {
  /** For large bodies, and as much again for large replies. The other shares are parts of it. */
  transitBytes: number;
  /** The part of that which goes to TLS connections instead. It makes requests wait sooner, and lowers no limit. */
  cededBytes?: number;
  connectionsMax?: number;
  waitMsMax?: number;
}

export class Admission {
  /** The limits of one request follow from it. */
  readonly transitBytes: number;
  /** Requests that have begun to arrive, except for large bodies. */
  readonly input: Limiter;
  readonly largeBodies: Limiter;
  /** Requests that are whole, from their start until their reply is handed to the socket. */
  readonly work: Limiter;
  /** Nobody waits here. A reply that does not fit waits as a large one, and so holds no memory meanwhile. */
  readonly smallReplies: Limiter;
  readonly largeReplies: Limiter;
  /**
   * Requests that have given back their `work` while they wait for `largeReplies` or a slow client. Nobody waits here
   * either: one that does not fit goes on counting as work.
   */
  readonly parked: Limiter;
  /** What each key in flight takes of `work`. */
  readonly keyBytes: number;
  /** A further limiter with this part of the transit bytes, for memory that is held too long to share one above. */
  readonly share: (part: number) => Limiter;

  constructor(runtime: Runtime, options: AdmissionOptions) {
    const { transitBytes, cededBytes = 0, connectionsMax = 0, waitMsMax = WAIT_MS_MAX } = options;
    this.transitBytes = transitBytes;
    const waitersMax = Math.max(WAITERS_MIN, 2 * connectionsMax);
    const share = (part: number): Limiter =>
      new Limiter(runtime, { capacity: Math.floor((transitBytes - cededBytes) * part), waitersMax, waitMsMax });
    this.share = share;
    this.input = share(1 / 4);
    this.largeBodies = share(1);
    this.work = share(1 / 2);
    this.smallReplies = share(1 / 2);
    this.largeReplies = share(1);
    this.parked = share(1 / 4);
    this.keyBytes = Math.max(KEY_BYTES_MIN, Math.floor(this.work.capacity / KEYS_IN_FLIGHT_MAX));
  }

  /** The most that the values read by one request may add up to. */
  readBytesMax(valueBytesMax: number): number {
    return Math.max(Math.min(READ_BYTES_MAX, 2 * this.transitBytes), valueBytesMax);
  }

  /**
   * Lua's heap grows without asking, and stays for some seconds. Large transfers make up for it meanwhile, but keep
   * half of their memory, so that one tenant's scripts cannot stall the others' transfers.
   */
  setScriptHeapBytes(bytes: number): void {
    for (const limiter of [this.largeBodies, this.largeReplies])
      limiter.withhold(Math.min(bytes, limiter.capacity) / 2);
  }

  /** Requests that wait for memory. */
  get waiting(): number {
    return this.input.waiting + this.largeBodies.waiting + this.work.waiting + this.largeReplies.waiting;
  }

  /** Whether more requests would only wait, or add to the replies that clients have yet to take. */
  get isBusy(): boolean {
    return this.waiting > 0 || this.smallReplies.used > this.smallReplies.capacity / 2;
  }
}

/** What one request has been admitted to hold. */
export class Ticket {
  tenant = '';
  private workBytes = 0;
  private replyBytes = 0;
  private guessedBytes = 0;
  private parkedBytes = 0;

  constructor(readonly admission: Admission) {}

  /**
   * A batch shows its keys only once it is parsed. Without a guess from its size, so many would be let in together
   * that their keys overran the share many times. Gives the bytes to be admitted for them.
   */
  guessKeys(bodyBytes: number): number {
    const { work, keyBytes } = this.admission;
    this.guessedBytes = Math.min(Math.floor(bodyBytes / BODY_BYTES_PER_KEY) * keyBytes, Math.floor(work.capacity / 4));
    return this.guessedBytes;
  }

  /** Admits a request of one key that holds `bytes` besides. False if it must `wait`. */
  tryAdmit(bytes: number): boolean {
    const { work, keyBytes } = this.admission;
    if (!work.tryTake(keyBytes + bytes)) return false;
    this.workBytes += keyBytes + bytes;
    return true;
  }

  /** As `Limiter.wait`. */
  wait(bytes: number, done: (refusal?: Refusal) => void): () => void {
    const { work, keyBytes } = this.admission;
    return work.wait(keyBytes + bytes, this.tenant, (refusal) => {
      if (!refusal) this.workBytes += keyBytes + bytes;
      done(refusal);
    });
  }

  /** Replaces the guess with the true count. It never waits: if the guess was low, later requests wait longer. */
  addKeys(count: number, bytes = 0): void {
    const guessedBytes = Math.min(this.guessedBytes, this.workBytes);
    this.addWork(count * this.admission.keyBytes + bytes);
    this.guessedBytes = 0;
    this.workBytes -= guessedBytes;
    if (guessedBytes > 0) this.admission.work.release(guessedBytes);
  }

  /** Whether the reply may grow by `bytes` now. */
  tryHoldReply(bytes: number): boolean {
    const { smallReplies } = this.admission;
    if (this.replyBytes + bytes > smallReplies.capacity / 4 || !smallReplies.tryTake(bytes)) return false;
    this.replyBytes += bytes;
    return true;
  }

  /** The same for the one value of a reply. It counts as work too, so that further reads wait before they start. */
  tryHoldValue(bytes: number): boolean {
    if (bytes <= COVERED_BYTES) return true;
    if (bytes > SMALL_BYTES_MAX || !this.tryHoldReply(bytes)) return false;
    this.addWork(bytes);
    return true;
  }

  /** For a request that goes on to wait for something other than this node, such as a lease or a slow client. */
  releaseWork(): void {
    const bytes = this.workBytes;
    this.workBytes = 0;
    if (bytes > 0) this.admission.work.release(bytes);
  }

  /** For a request that holds `bytes` while it waits for memory for its reply, which slow clients may keep for long. */
  park(bytes: number): void {
    const { parked, work } = this.admission;
    if (this.parkedBytes === 0 && parked.tryTake(bytes)) this.parkedBytes = bytes;
    const spareBytes = Math.max(0, this.workBytes - (bytes - this.parkedBytes));
    this.workBytes -= spareBytes;
    if (spareBytes > 0) work.release(spareBytes);
  }

  /** Safe to repeat. */
  release(): void {
    if (this.replyBytes > 0) this.admission.smallReplies.release(this.replyBytes);
    if (this.parkedBytes > 0) this.admission.parked.release(this.parkedBytes);
    this.replyBytes = this.parkedBytes = 0;
    this.releaseWork();
  }

  private addWork(bytes: number): void {
    this.admission.work.forceTake(bytes);
    this.workBytes += bytes;
  }
}
