import type { Runtime } from '../../base/runtime.js';
import type { Store } from '../../store/types.js';
import { tagMark } from '../purge/marks.js';
import type { Session } from './session.js';
import { SortedIds } from './sorted-ids.js';

/** Ending all holdings at once, as a new epoch does, must not stall the node. */
const BYTES_MAX = 32 << 20;
const STORE_SHARE = 1 / 16;
const BYTES_MIN = 2048;
/** Room is taken from the store, and from other holdings, in parts of the limit. */
const STEPS = 64;
const HOLDING_BYTES = 256;
const TAG_BYTES = 256;
/** From this share of the ids on, one pass over all is quicker than a search for each. */
const BULK_SHARE = 1 / 10;

/** A key that clients hold. They all hold the same write, since any change ends every holding. */
interface Held {
  readonly id: string;
  /** The names of the tag marks that would cover it. */
  readonly marks: readonly string[];
  /** What each client's holding of it takes. */
  readonly bytes: number;
  readonly sessions: Session[];
}

/** Who holds which key. It lies apart from the store, since a key that this node evicts can still be written. */
export class Holdings {
  /** Pairs of a client and a key. */
  count = 0;
  bytes = 0;
  private readonly bytesMax: number;
  private readonly stepBytes: number;
  private reservedBytes = 0;
  private isTrimPlanned = false;
  private isInBulk = false;
  private readonly byId = new Map<string, Held>();
  private readonly sorted = new SortedIds();
  private readonly byMark = new Map<string, Set<Held>>();

  constructor(
    private readonly runtime: Runtime,
    private readonly store: Store,
    private readonly sessions: ReadonlySet<Session>,
  ) {
    this.bytesMax = Math.max(BYTES_MIN, Math.min(BYTES_MAX, store.stats().maxBytes * STORE_SHARE));
    this.stepBytes = Math.ceil(this.bytesMax / STEPS);
  }

  /** False if there is no room. It may evict from the store. */
  add(session: Session, id: string, tags: readonly string[]): boolean {
    if (this.use(session, id)) return true;
    const bytes = tags.reduce((sum, tag) => sum + TAG_BYTES + 2 * tag.length, HOLDING_BYTES + 2 * id.length);
    if (!this.makeRoom(bytes)) return false;
    const held = this.byId.get(id) ?? this.create(id, tags, bytes);
    held.sessions.push(session);
    session.ids.add(held.id);
    this.charge(session, held.bytes, 1);
    return true;
  }

  /** False if the client does not hold it. */
  use(session: Session, id: string): boolean {
    if (!session.ids.delete(id)) return false;
    session.ids.add((this.byId.get(id) as Held).id);
    return true;
  }

  /** The client has dropped it by itself. */
  release(session: Session, id: string): void {
    const held = this.byId.get(id);
    if (!held || !session.ids.delete(id)) return;
    this.charge(session, -held.bytes, -1);
    held.sessions.splice(held.sessions.lastIndexOf(session), 1);
    if (held.sessions.length > 0) return;
    this.byId.delete(id);
    if (!this.isInBulk) this.sorted.delete(id);
    for (const name of held.marks) {
      const covered = this.byMark.get(name);
      if (covered?.delete(held) && covered.size === 0) this.byMark.delete(name);
    }
  }

  recallKey(id: string): void {
    const sessions = this.byId.get(id)?.sessions;
    while (sessions?.length) this.recall(sessions[sessions.length - 1], id);
  }

  /** It ignores the mark's version. A newer copy is recalled needlessly, and the client offers it again. */
  recallCovered(markName: string): void {
    if (markName[0] === 't') for (const { id } of this.byMark.get(markName) ?? []) this.recallKey(id);
    else {
      const ids = this.sorted.startingWith(markName.slice(1));
      this.releasing(ids.length, () => {
        for (const id of ids) this.recallKey(id);
      });
    }
  }

  recallAll(): void {
    this.releasing(this.count, () => {
      for (const session of this.sessions) this.recallAllOf(session);
    });
  }

  recallAllOf(session: Session): void {
    if (session.ids.size === 0) return;
    const nowMs = this.runtime.nowMs();
    session.dropAll();
    this.releasing(session.ids.size, () => {
      for (const id of session.ids) {
        session.drop(id, nowMs);
        this.release(session, id);
      }
    });
  }

  /** Runs an action that ends about `count` holdings, and adds none. For many, `sorted` is mended once at the end. */
  private releasing(count: number, action: () => void): void {
    const isBulk = !this.isInBulk && count > this.byId.size * BULK_SHARE;
    if (isBulk) this.isInBulk = true;
    action();
    if (!isBulk) return;
    this.isInBulk = false;
    this.sorted.keepOnly((id) => this.byId.has(id));
  }

  private recall(session: Session, id: string): void {
    session.drop(id, this.runtime.nowMs());
    this.release(session, id);
    if (session.isOverrun) this.recallAllOf(session);
  }

  private create(id: string, tags: readonly string[], bytes: number): Held {
    const held: Held = { id, marks: tags.map((tag) => tagMark(id, tag)), bytes, sessions: [] };
    this.byId.set(id, held);
    this.sorted.add(id);
    for (const name of held.marks) this.byMark.set(name, (this.byMark.get(name) ?? new Set<Held>()).add(held));
    return held;
  }

  private makeRoom(bytes: number): boolean {
    if (bytes > this.bytesMax) return false;
    while (this.bytes + bytes > this.bytesMax) {
      const session = this.greediest();
      const goalBytes = session.bytes - Math.min(this.stepBytes, 16 * 1024);
      for (const id of session.ids)
        if (session.bytes > goalBytes) this.recall(session, id);
        else break;
    }
    if (this.bytes + bytes <= this.reservedBytes) return true;
    const moreBytes = Math.max(bytes, this.stepBytes);
    if (!this.store.reserve(moreBytes)) return false;
    this.reservedBytes += moreBytes;
    return true;
  }

  /** The client that holds most, of the tenant that holds most. */
  private greediest(): Session {
    const byTenant = new Map<string, number>();
    for (const { tenant, bytes } of this.sessions) byTenant.set(tenant, (byTenant.get(tenant) ?? 0) + bytes);
    const tenantBytes = ({ tenant }: Session): number => byTenant.get(tenant) as number;
    return [...this.sessions].reduce((a, b) => ((tenantBytes(b) - tenantBytes(a) || b.bytes - a.bytes) > 0 ? b : a));
  }

  private charge(session: Session, bytes: number, count: number): void {
    session.bytes += bytes;
    this.bytes += bytes;
    this.count += count;
    if (this.isTrimPlanned || (this.count > 0 && this.reservedBytes - this.bytes < 2 * this.stepBytes)) return;
    this.isTrimPlanned = true;
    // Not now, for a write may be half-way into the store.
    this.runtime.soon(() => {
      this.isTrimPlanned = false;
      this.store.release(this.reservedBytes - this.bytes);
      this.reservedBytes = this.bytes;
    });
  }
}
