export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/**
 * A doubly linked list whose items carry their own links, so an item is in one list at most. Use it for what comes and
 * goes with each request. A busy `Set` leaves old tables behind, and they keep its items alive until a full collection.
 */
export class List<T extends Linked<T>> {
  first: T | undefined;
  last: T | undefined;
  length = 0;

  /** At the end, unless `before` is given. */
  add(item: T, before?: T): void {
    this.join(before ? before.previous : this.last, item);
    this.join(item, before);
    this.length++;
  }

  remove(item: T): void {
    this.join(item.previous, item.next);
    item.previous = item.next = undefined;
    this.length--;
  }

  /** For an item that is in this list or in none. */
  has(item: T): boolean {
    return item.previous !== undefined || this.first === item;
  }

  toArray(): T[] {
    const items: T[] = [];
    for (let item = this.first; item; item = item.next) items.push(item);
    return items;
  }

  private join(previous: T | undefined, next: T | undefined): void {
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
  }
}
