import { UnavailableError } from '../../base/errors.js';
import type { Member } from '../../cluster/types.js';
import type { ArtifactContext } from './context.js';
import { CHUNK_BYTES, type Progress, type RequestOf, type RoomRequest, type WireStamp } from './messages.js';
import { isEnough, perform, type Step, type StepOptions } from './steps.js';

const FIRST_LOAN_BYTES = 4 * CHUNK_BYTES;

/** `version` is given for an artifact that comes back from the bucket, which keeps the one that it had. */
export type Contents = Pick<WireStamp, 'meta' | 'ttlMs'> & { version?: number | undefined };

const isDone = (reply: Progress | undefined): boolean => reply?.state === 'done';

/** An ETag names an upload by its version, and two nodes' clocks may show the same. So each takes only its own share. */
function nextOwnVersion({ versions, peers }: ArtifactContext): number {
  const [index, count] = peers.place();
  let version = versions.next();
  while (version % count !== index) version = versions.next();
  return version;
}

function nextStamp(context: ArtifactContext, { version, ...contents }: Contents): WireStamp {
  // With no origin, all nodes that bring it back make the same edition, and a surviving original wins the tie.
  if (version !== undefined) return { version, origin: '', ...contents };
  return { version: nextOwnVersion(context), origin: context.peers.self.id, ...contents };
}

function noNodeLeft(signal: AbortSignal | undefined, cause: string | undefined): unknown {
  if (signal?.aborted) return signal.reason;
  return new UnavailableError(`no node could take the artifact${cause ? `: ${cause}` : ''}`);
}

/** Sends an artifact of one chunk at most, or with no bytes a deletion, in one message per owner. Gives the version. */
export async function sendWhole(
  context: ArtifactContext,
  id: string,
  bytes: Uint8Array | null,
  contents: Contents,
  signal?: AbortSignal,
): Promise<number> {
  const { peers } = context;
  let cause: string | undefined;
  async function sendTo(members: Member[], isLastTry: boolean): Promise<number | undefined> {
    const request = { handle: peers.newHandle(), id, stamp: nextStamp(context, contents), bytes };
    let takenCount = 0;
    // A deletion waits for a paused owner, which may hold a newer version that the tombstone has to get above.
    const maySkip = (): boolean => bytes !== null && isEnough(takenCount, members.length);
    const storeOn = async (member: Member) => {
      const reply = await perform(context, member, 'store', request, { signal, maySkip });
      if (isDone(reply)) takenCount++;
      return reply;
    };
    const replies = await Promise.all(members.map(storeOn));
    cause ??= replies.find((reply) => reply?.cause)?.cause;
    const takers = members.filter((_, index) => isDone(replies[index]));
    if (takers.length === 0) return undefined;
    // A, whose clock is ahead, stored version 9. B sends version 5 later, and an owner keeps 9. B has now seen 9, and
    // sends again as 10. If an owner keeps something newer still, that is a concurrent upload, which may win.
    if (!isLastTry && contents.version === undefined && replies.some((reply) => reply?.kept))
      return sendTo(takers, true);
    return request.stamp.version;
  }
  let version = await sendTo(peers.reachableOwners(id), false);
  if (!signal?.aborted) version ??= await sendTo([peers.self], false);
  if (version === undefined) throw noNodeLeft(signal, cause);
  return version;
}

/** Streams one artifact to its owners. An owner that fails or is paused is dropped, and the upload goes on with the rest. */
export class Outgoing {
  private readonly handle: string;
  /** In order of id, each with the function that ends the upload there. */
  private readonly targets = new Map<Member, (isOpen?: boolean) => void>();
  private readonly window: Promise<unknown>[] = [];
  private readonly stepOptions: StepOptions;
  private ownerCount = 0;
  private admittedBytes = 0;
  private sentBytes = 0;
  private cause: string | undefined;

  constructor(
    private readonly context: ArtifactContext,
    private readonly id: string,
    private readonly size: number | undefined,
    private readonly signal: AbortSignal | undefined,
  ) {
    this.handle = context.peers.newHandle();
    this.stepOptions = { signal, maySkip: () => this.hasEnoughAwake() };
  }

  /** Waits for room on the owners, or failing that on this node. */
  async begin(): Promise<void> {
    const { peers } = this.context;
    const owners = peers.reachableOwners(this.id).sort((left, right) => (left.id < right.id ? -1 : 1));
    for (const members of [owners, [peers.self]]) {
      // A node can be in a route twice, as two runs of itself.
      for (const member of new Map(members.map((each) => [each.id, each])).values()) {
        this.targets.set(member, peers.hold(member, this.handle));
      }
      this.ownerCount = this.targets.size;
      if (this.size === undefined) await this.grow();
      else await this.claim('sized', this.size);
      if (this.targets.size > 0 || this.signal?.aborted) break;
    }
    this.checkAlive();
  }

  /**
   * Sends one chunk at most, and returns when fewer than `windowChunks` are under way. So a caller that cycles
   * through that many buffers never fills one that is still needed.
   */
  async write(bytes: Uint8Array, windowChunks: number): Promise<void> {
    if (this.sentBytes + bytes.length > this.admittedBytes) await this.grow();
    const request = { handle: this.handle, offset: this.sentBytes, bytes };
    this.sentBytes += bytes.length;
    this.window.push(Promise.all([...this.targets.keys()].map((member) => this.require(member, 'write', request))));
    if (this.window.length >= windowChunks) await this.window.shift();
    this.checkAlive();
  }

  /** Gives the version, which is above all that the owners reported with their last chunks. */
  async publish(contents: Contents): Promise<number> {
    await Promise.all(this.window.splice(0));
    this.checkAlive();
    const request = {
      handle: this.handle,
      id: this.id,
      size: this.sentBytes,
      stamp: nextStamp(this.context, contents),
    };
    await Promise.all([...this.targets.keys()].map((member) => this.require(member, 'publish', request)));
    if (this.targets.size === 0) throw noNodeLeft(this.signal, this.cause);
    for (const end of this.targets.values()) end(false);
    this.targets.clear();
    return request.stamp.version;
  }

  /** Gives the room back, unless the artifact is published. */
  close(): void {
    for (const member of this.targets.keys()) this.drop(member);
  }

  private async grow(): Promise<void> {
    const { sizeMax } = this.context.room;
    const bytes = Math.min(sizeMax, Math.max(FIRST_LOAN_BYTES, Math.ceil(this.admittedBytes * 1.5)));
    const request = this.admission('loan', bytes);
    const borrow = async (member: Member): Promise<boolean> => {
      const reply = await perform(this.context, member, 'admit', request, this.stepOptions);
      if (!reply) this.drop(member);
      return reply?.state !== 'refused';
    };
    const granted = await Promise.all([...this.targets.keys()].map(borrow));
    if (granted.every(Boolean)) this.admittedBytes = bytes;
    else await this.claim('unsized', sizeMax);
  }

  /** On one node after the other, so that two uploads never wait for each other. See `Room`. */
  private async claim(admission: RoomRequest, bytes: number): Promise<void> {
    for (const member of this.targets.keys()) {
      this.signal?.throwIfAborted();
      await this.require(member, 'admit', this.admission(admission, bytes));
    }
    this.admittedBytes = bytes;
  }

  private admission(admission: RoomRequest, bytes: number): RequestOf<'admit'> {
    return { handle: this.handle, id: this.id, admission, bytes, sentBytes: this.sentBytes };
  }

  private async require<M extends Step>(member: Member, method: M, request: RequestOf<M>): Promise<void> {
    const reply = await perform(this.context, member, method, request, this.stepOptions);
    this.cause ??= reply?.cause;
    if (!isDone(reply)) this.drop(member);
  }

  private hasEnoughAwake(): boolean {
    const awake = [...this.targets.keys()].filter((member) => !this.context.peers.seemsPaused(member));
    return isEnough(awake.length, this.ownerCount);
  }

  private drop(member: Member): void {
    this.targets.get(member)?.();
    this.targets.delete(member);
  }

  private checkAlive(): void {
    if (this.signal?.aborted || this.targets.size === 0) throw noNodeLeft(this.signal, this.cause);
  }
}
