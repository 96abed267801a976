import { createHash } from 'node:crypto';

/** Choices that follow from a seed. */
export class Chance {
  #draws = 0;

  constructor(readonly seed: string) {}

  fraction(): number {
    return (
      createHash('sha1')
        .update(`${this.seed} ${this.#draws++}`)
        .digest()
        .readUInt32BE() /
      2 ** 32
    );
  }

  below(count: number): number {
    return Math.floor(this.fraction() * count);
  }

  pick<T>(items: readonly T[]): T {
    return items[this.below(items.length)];
  }

  /** Gives a function that draws each of `items` once before any comes again. */
  deck<T>(items: readonly T[]): () => T {
    const left: T[] = [];
    return () => {
      if (left.length === 0) left.push(...items);
      return left.splice(this.below(left.length), 1)[0];
    };
  }

  /** Each order of magnitude is as likely as the next. */
  size(min: number, max: number): number {
    return Math.round(min * (max / min) ** this.fraction());
  }
}
