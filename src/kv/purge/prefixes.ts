import { bisect } from '../../base/bisect.js';

function sharedLength(a: string, b: string): number {
  const end = Math.min(a.length, b.length);
  let length = 0;
  while (length < end && a.charCodeAt(length) === b.charCodeAt(length)) length++;
  return length;
}

/** Texts in order, so that those which begin a given one are found in a few searches, however their lengths differ. */
export class Prefixes {
  private sorted: string[] = [];

  get size(): number {
    return this.sorted.length;
  }

  /** It must not be here yet. */
  add(prefix: string): void {
    this.sorted.splice(this.countUpTo(prefix, this.size), 0, prefix);
  }

  keepOnly(isKept: (prefix: string) => boolean): void {
    this.sorted = this.sorted.filter(isKept);
  }

  /** The highest weight among the prefixes of `text`, or 0. */
  highestOf(text: string, weigh: (prefix: string) => number): number {
    let highest = 0;
    for (let at = this.countUpTo(text, this.size) - 1; at >= 0; at = this.countUpTo(text, at) - 1) {
      const below = this.sorted[at];
      const length = sharedLength(below, text);
      if (length === below.length) highest = Math.max(highest, weigh(below));
      // A longer prefix of the text would lie between the two.
      text = text.slice(0, length);
    }
    return highest;
  }

  /** How many of the first `end` are not above `text`. */
  private countUpTo(text: string, end: number): number {
    return bisect(end, (at) => this.sorted[at] <= text);
  }
}
