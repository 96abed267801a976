import type { Runtime } from '../../base/runtime.js';

/** A caller that is still there renews its handles this often. */
export const RENEW_MS = 2000;
const ABANDONED_MS = 10_000;
const HANDLES_MAX = 20_000;

export interface Closable {
  close(): void;
}

/** What this node keeps for other nodes between their calls. Whatever they stop asking about is closed. */
export class Handles {
  private readonly open = new Map<string, { value: Closable; idleSweeps: number }>();
  private cancelSweep: (() => void) | undefined;

  constructor(private readonly runtime: Runtime) {}

  /** Also renews the handle. The caller that made the handle knows what kind of thing it names. */
  get<T extends Closable>(handle: string): T | undefined {
    const entry = this.open.get(handle);
    if (entry) entry.idleSweeps = 0;
    return entry?.value as T | undefined;
  }

  add<T extends Closable>(handle: string, value: T): T {
    if (this.open.size >= HANDLES_MAX) {
      value.close();
      throw new Error(`${HANDLES_MAX} artifact transfers are already open`);
    }
    this.open.set(handle, { value, idleSweeps: 0 });
    this.cancelSweep ??= this.runtime.after(RENEW_MS, () => this.sweep());
    return value;
  }

  close(handle: string): void {
    const entry = this.open.get(handle);
    this.open.delete(handle);
    entry?.value.close();
    if (this.open.size > 0) return;
    this.cancelSweep?.();
    this.cancelSweep = undefined;
  }

  // Counting sweeps rather than time keeps a pause of this node from being taken for silence of the others.
  private sweep(): void {
    this.cancelSweep = this.runtime.after(RENEW_MS, () => this.sweep());
    for (const [handle, entry] of this.open) {
      if (++entry.idleSweeps * RENEW_MS > ABANDONED_MS) this.close(handle);
    }
  }
}
