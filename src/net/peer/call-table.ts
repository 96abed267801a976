/** Ids stay small integers in V8. */
const ID_MASK = 0x3fffffff;
const SLOTS_MIN = 16;

/**
 * Open calls by their ids, whose low bits are their slots. In a busy `Map`, ended calls and all that they refer to
 * would live until a full collection.
 */
export class CallTable<Call extends { id: number }> {
  size = 0;
  private slots = new Array<Call | undefined>(SLOTS_MIN).fill(undefined);
  private lastId = 0;

  /** Ids only go up, so that a late reply never meets a newer call. Those whose slots are in use are left out. */
  nextId(): number {
    if (2 * this.size >= this.slots.length) this.grow();
    do this.lastId = (this.lastId + 1) & ID_MASK;
    while (this.slots[this.slotOf(this.lastId)]);
    return this.lastId;
  }

  /** Its id is the last that `nextId` gave. */
  add(call: Call): void {
    this.slots[this.slotOf(call.id)] = call;
    this.size++;
  }

  take(id: number): Call | undefined {
    const call = this.slots[this.slotOf(id)];
    if (call?.id !== id) return undefined;
    this.slots[this.slotOf(id)] = undefined;
    this.size--;
    return call;
  }

  /** Oldest first. */
  takeAll(isWanted: (call: Call) => boolean): Call[] {
    if (this.size === 0) return [];
    const calls = this.slots.filter((call): call is Call => call !== undefined && isWanted(call));
    for (const { id } of calls) this.take(id);
    const ageOf = ({ id }: Call): number => (this.lastId - id) & ID_MASK;
    return calls.sort((left, right) => ageOf(right) - ageOf(left));
  }

  private slotOf(id: number): number {
    return id & (this.slots.length - 1);
  }

  private grow(): void {
    const { slots } = this;
    this.slots = new Array(2 * slots.length).fill(undefined);
    for (const call of slots) if (call) this.slots[this.slotOf(call.id)] = call;
  }
}
