import { bisect } from '../../base/bisect.js';

const RUN_IDS_MAX = 128;

/** Ids in order, so that a purge by prefix costs only what it covers. They lie in short runs, so that a change moves few. */
export class SortedIds {
  /** None is empty. */
  private runs: string[][] = [];

  /** It must not be here yet. */
  add(id: string): void {
    if (this.runs.length === 0) this.runs.push([]);
    const [runAt, at] = this.placeOf(id);
    const run = this.runs[runAt];
    run.splice(at, 0, id);
    if (run.length > RUN_IDS_MAX) this.runs.splice(runAt + 1, 0, run.splice(RUN_IDS_MAX / 2));
  }

  /** It must be here. */
  delete(id: string): void {
    const [runAt, at] = this.placeOf(id);
    if (this.runs[runAt].length === 1) this.runs.splice(runAt, 1);
    else this.runs[runAt].splice(at, 1);
  }

  keepOnly(isKept: (id: string) => boolean): void {
    this.runs = this.runs.map((run) => run.filter(isKept)).filter((run) => run.length > 0);
  }

  startingWith(prefix: string): string[] {
    const ids: string[] = [];
    if (this.runs.length === 0) return ids;
    for (let [runAt, at] = this.placeOf(prefix); runAt < this.runs.length; runAt++, at = 0) {
      for (const run = this.runs[runAt]; at < run.length; at++) {
        if (!run[at].startsWith(prefix)) return ids;
        ids.push(run[at]);
      }
    }
    return ids;
  }

  /** Where it is, or belongs. */
  private placeOf(id: string): [runAt: number, at: number] {
    const { runs } = this;
    const runAt = bisect(runs.length - 1, (at) => runs[at + 1][0] <= id);
    const run = runs[runAt];
    return [runAt, bisect(run.length, (at) => run[at] < id)];
  }
}
