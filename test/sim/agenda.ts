export interface Appointment {
  /** Settles ties in time. */
  order: number;
  /** Undefined once cancelled. */
  action: (() => void) | undefined;
}

/** True time, in milliseconds, and all that is going to happen in it. */
export class Agenda {
  now = 0;
  /** A heap. The times lie apart from the appointments, so that sifting reads one small array. */
  private readonly times: number[] = [];
  private readonly appointments: Appointment[] = [];
  private order = 0;

  after(delayMs: number, action: () => void): Appointment {
    return this.at(this.now + delayMs, action);
  }

  at(time: number, action: () => void): Appointment {
    const { times, appointments } = this;
    const added = { order: this.order++, action };
    let at = times.length;
    for (let parent = (at - 1) >> 1; at > 0 && time < times[parent]; parent = (at - 1) >> 1) {
      times[at] = times[parent];
      appointments[at] = appointments[parent];
      at = parent;
    }
    times[at] = time;
    appointments[at] = added;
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
          if (!isDone?.() && this.runNext(endAt)) settled.then(queueStep);
          else resolve();
        } catch (error) {
          reject(error);
        }
      };
      settled.then(queueStep);
    });
  }

  /** False if nothing is due until `endAt`, which is then the time. */
  private runNext(endAt: number): boolean {
    const { times, appointments } = this;
    while (times.length > 0 && times[0] <= endAt) {
      const time = times[0];
      const { action } = appointments[0];
      this.removeFirst();
      if (!action) continue;
      this.now = time;
      action();
      return true;
    }
    this.now = endAt;
    return false;
  }

  private removeFirst(): void {
    const { times, appointments } = this;
    const last = times.length - 1;
    let at = 0;
    for (let child = 1; child < last; child = 2 * at + 1) {
      if (child + 1 < last && this.isBefore(child + 1, child)) child++;
      if (!this.isBefore(child, last)) break;
      times[at] = times[child];
      appointments[at] = appointments[child];
      at = child;
    }
    times[at] = times[last];
    appointments[at] = appointments[last];
    times.pop();
    appointments.pop();
  }

  private isBefore(a: number, b: number): boolean {
    const { times, appointments } = this;
    return times[a] < times[b] || (times[a] === times[b] && appointments[a].order < appointments[b].order);
  }
}
