import { hashId } from '../base/ids.js';

const ORIGINS_MAX = 0x10000;

interface Origin {
  name: string;
  hash: number;
  records: number;
}

/** Gives each node id that some record names a two-byte number, and takes it back when no record does. */
export class Origins {
  private readonly numbers = new Map<string, number>();
  private readonly origins: Origin[] = [];
  private readonly unused: number[] = [];

  acquire(name: string): number {
    let number = this.numbers.get(name);
    if (number === undefined) {
      number = this.unused.pop() ?? this.origins.length;
      if (number === ORIGINS_MAX) throw new RangeError(`the store holds records of ${ORIGINS_MAX} origins already`);
      this.origins[number] = { name, hash: hashId(name), records: 0 };
      this.numbers.set(name, number);
    }
    this.origins[number].records++;
    return number;
  }

  release(number: number): void {
    if (--this.origins[number].records > 0) return;
    this.numbers.delete(this.origins[number].name);
    this.unused.push(number);
  }

  name(number: number): string {
    return this.origins[number].name;
  }

  hash(number: number): number {
    return this.origins[number].hash;
  }
}
