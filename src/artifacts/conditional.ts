import type { ArtifactInfo, ArtifactName, Artifacts } from './types.js';

type Found = ArtifactInfo<unknown> | undefined;

/** One change that is made only if a condition holds for every name that it replaces or deletes. */
export class ConditionalChange {
  private readonly unlocks: (() => void)[] = [];

  constructor(
    /** Throws unless what was found may be changed. */
    private readonly condition: (found: Found) => void,
    private readonly artifacts: Artifacts,
    /** Each once, and in the order that every other change uses, so that no two wait for each other. */
    private readonly names: readonly ArtifactName[],
    private readonly source: { stat(name: ArtifactName): Promise<Found> } = artifacts,
  ) {}

  /**
   * Checks twice: before the body is read, to refuse early, and under the lock just before it is published. If it
   * locked at the start, upload A could hold the lock and wait for room, while B holds the room and waits for the lock.
   */
  async upload<Result>(
    signal: AbortSignal | undefined,
    store: (beforePublish: () => Promise<void>) => Promise<Result>,
  ): Promise<Result> {
    await this.check();
    return store(() => this.lockAndCheck(signal)).finally(() => this.unlock());
  }

  run(change: () => Promise<void>): Promise<void> {
    return this.lockAndCheck()
      .then(change)
      .finally(() => this.unlock());
  }

  private async lockAndCheck(signal?: AbortSignal): Promise<void> {
    for (const name of this.names) this.unlocks.push(await this.artifacts.lock(name, signal));
    await this.check();
  }

  private async check(): Promise<void> {
    const all = await Promise.all(this.names.map((name) => this.source.stat(name)));
    for (const found of all) this.condition(found);
  }

  private unlock(): void {
    for (const unlock of this.unlocks) unlock();
  }
}
