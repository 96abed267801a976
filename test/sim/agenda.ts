export interface Appointment {
  at: number;
  order: number;
  /** Undefined once cancelled. */
  action: (() => void) | undefined;
}

const isBefore = (a: Appointment, b: Appointment): boolean => a.at < b.at || (a.at === b.at && a.order < b.order);

/** True time, in milliseconds, and all that is going to happen in it. */
export class Agenda {
  now = 0;
  private readonly heap: Appointment[] = [];
  private order = 0;

  after(delayMs: number, action: () => void): Appointment {
    const { heap } = this;
    const added = { at: this.now + delayMs, order: this.order++, action };
    let at = heap.length;
    for (; at > 0 && isBefore(added, heap[(at - 1) >> 1]); at = (at - 1) >> 1) heap[at] = heap[(at - 1) >> 1];
    heap[at] = added;
    return added;
  }

  /** Moves time on by `durationMs`, or until `isDone`. All promises settle between one event and the next. */
  run(durationMs: number, isDone?: () => boolean): Promise<void> {
    const endAt = this.now + durationMs;
    return new Promise((resolve, reject) => {
      // A tick that is queued from a microtask runs only when no microtask is left.
      const settled = Promise.resolve();
      const queueStep = (): void => process.nextTick(step);
      const step = (): void => {
        try {
          const isOver = isDone?.();
          const next = isOver ? undefined : this.takeDue(endAt);
          if (!isOver) this.now = next?.at ?? endAt;
          next?.action?.();
          if (next) settled.then(queueStep);
          else resolve();
        } catch (error) {
          reject(error);
        }
      };
      settled.then(queueStep);
    });
  }

  private takeDue(endAt: number): Appointment | undefined {
    while (this.heap.length > 0 && this.heap[0].at <= endAt) {
      const first = this.takeFirst();
      if (first.action) return first;
    }
    return undefined;
  }

  private takeFirst(): Appointment {
    const { heap } = this;
    const first = heap[0];
    const last = heap.pop() as Appointment;
    if (heap.length === 0) return first;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      if (child + 1 < heap.length && isBefore(heap[child + 1], heap[child])) child++;
      if (!isBefore(heap[child], last)) break;
      heap[at] = heap[child];
      at = child;
    }
    heap[at] = last;
    return first;
  }
}
