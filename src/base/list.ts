export interface Linked<T> {
  previous: T | undefined;
  next: T | undefined;
}

/** A doubly linked list whose items carry their own links, so an item is in one list at most. */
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

  private join(previous: T | undefined, next: T | undefined): void {
    if (previous) previous.next = next;
    else this.first = next;
    if (next) next.previous = previous;
    else this.last = previous;
  }
}
