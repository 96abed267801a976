const WAITERS_MAX = 10_000;

/** Shares out a number of bytes, first come first served. */
export class ByteGate {
  private takenBytes = 0;
  private readonly waiters = new Set<{ bytes: number; admit: () => void }>();

  constructor(private readonly capacityBytes: number) {}

  /** Gives the function that returns the bytes; call it once. Asking for more than there is takes all of it. */
  take(wantedBytes: number, signal?: AbortSignal): Promise<() => void> {
    const bytes = Math.min(wantedBytes, this.capacityBytes);
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted();
      if (this.waiters.size >= WAITERS_MAX) throw new Error(`${WAITERS_MAX} transfers already wait for room`);
      const leave = (): void => {
        this.waiters.delete(waiter);
        reject(signal?.reason);
        this.admitWaiters();
      };
      const admit = (): void => {
        signal?.removeEventListener('abort', leave);
        resolve(() => {
          this.takenBytes -= bytes;
          this.admitWaiters();
        });
      };
      const waiter = { bytes, admit };
      signal?.addEventListener('abort', leave);
      this.waiters.add(waiter);
      this.admitWaiters();
    });
  }

  private admitWaiters(): void {
    for (const waiter of this.waiters) {
      if (this.takenBytes + waiter.bytes > this.capacityBytes) return;
      this.waiters.delete(waiter);
      this.takenBytes += waiter.bytes;
      waiter.admit();
    }
  }
}
