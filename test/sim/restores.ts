import { History } from '../support/history.js';

/** The checker judges each formation by itself. One that was restored also answers for what came before it. */
export class Restores {
  private readonly restored = new Map<string, string>();
  private readonly foundedAt = new Map<string, number>();

  get count(): number {
    return this.restored.size;
  }

  hear(message: string, fields: { formation?: string; from?: string }, now: number): void {
    const { formation, from } = fields;
    if (formation && !this.foundedAt.has(formation)) this.foundedAt.set(formation, now);
    if (formation && from && message === 'this cluster began with snapshots') this.restored.set(formation, from);
  }

  /** Histories that together have every read once. */
  split(history: History): History[] {
    const plain = new History();
    plain.writes.push(...history.writes);
    plain.purges.push(...history.purges);
    plain.reads.push(...history.reads.filter(({ formation }) => !this.restored.has(formation as string)));
    return [plain, ...[...this.restored.keys()].map((formation) => this.historyOf(formation, history))];
  }

  /** Its ancestors' changes count as its own, and so do those of any formation that came between two of them. */
  private historyOf(formation: string, history: History): History {
    const line = [formation];
    for (let from = this.restored.get(formation); from; from = this.restored.get(from)) line.push(from);
    const foundedAt = (name: string): number => this.foundedAt.get(name) as number;
    const lastWordOf = (name: string): number =>
      Math.max(foundedAt(name), ...history.writes.filter((write) => write.formation === name).map((w) => w.startedAt));
    const gaps = line.slice(1).map((from, at) => [lastWordOf(from), foundedAt(line[at])]);
    const adopt = <Change extends { formation?: string; ackedAt: number }>(change: Change): Change => {
      const isBetween = gaps.some(([from, to]) => from < change.ackedAt && change.ackedAt < to);
      return isBetween || line.includes(change.formation as string) ? { ...change, formation } : change;
    };
    const own = new History();
    own.writes.push(...history.writes.map(adopt));
    own.purges.push(...history.purges.map(adopt));
    own.reads.push(...history.reads.filter((read) => read.formation === formation));
    return own;
  }
}
