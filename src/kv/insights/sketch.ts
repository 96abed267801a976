// Counts events by key in bounded memory. While there are few keys and events, it counts them all. Past that it takes
// one event in a stride and counts it that many times, and thins out the keys below the stride in the same way (after
// Gibbons and Matias's concise samples). So a sum over any set of keys stays unbiased, and heavy keys stay.

import { ownedText } from '../../base/garbage.js';
import type { Runtime } from '../../base/runtime.js';

const KEYS_MAX = 4096;
/** After so many samples the stride doubles, which bounds the time spent on a few keys in heavy use. */
const SAMPLES = { exact: 16_384, perStride: 1536 };

/** A map's cell, a string and an array. */
const bytesOf = (id: string, counts: readonly number[]): number => 128 + 2 * id.length + 8 * counts.length;

export function magnitudeOf(counts: readonly number[]): number {
  let sum = 0;
  for (const count of counts) sum += Math.abs(count);
  return sum;
}

class Sample {
  readonly byId = new Map<string, number[]>();
  taken = 0;
  bytes = 0;

  constructor(public stride: number) {}

  coarsen(runtime: Runtime): void {
    this.stride *= 2;
    this.taken = 0;
    for (const [id, counts] of this.byId) {
      const share = magnitudeOf(counts) / this.stride;
      if (share >= 1) continue;
      if (runtime.random() < share) for (let column = 0; column < counts.length; column++) counts[column] /= share;
      else {
        this.byId.delete(id);
        this.bytes -= bytesOf(id, counts);
      }
    }
  }
}

/** The memory that all sketches share. The largest give way, so a busy tenant leaves a quiet one exact. */
export class SketchRoom {
  private readonly samples = new Set<Sample>();
  bytes = 0;

  constructor(
    readonly runtime: Runtime,
    private readonly bytesMax: number,
  ) {}

  grow(sample: Sample, bytes: number): void {
    this.samples.add(sample);
    sample.bytes += bytes;
    this.bytes += bytes;
    if (this.bytes <= this.bytesMax) return;
    while (this.bytes > this.bytesMax * 0.875) {
      const meanBytes = this.bytes / this.samples.size;
      for (const each of this.samples) if (each.bytes >= meanBytes) this.coarsen(each);
    }
  }

  coarsen(sample: Sample): void {
    this.bytes -= sample.bytes;
    sample.coarsen(this.runtime);
    this.bytes += sample.bytes;
  }

  release(sample: Sample | undefined): void {
    if (sample && this.samples.delete(sample)) this.bytes -= sample.bytes;
  }
}

/** Picks one event in a stride, so that the others cost only `--left`. */
export class Picker {
  left = 1;
  private stride = 1;

  constructor(private readonly runtime: Runtime) {}

  /** Gives the weight of the event just picked, and sets the way to the next. */
  pick(nextStride: number): number {
    const weight = this.stride;
    this.stride = nextStride;
    // Even gaps could keep step with a load that repeats itself.
    this.left = (1 + this.runtime.random() * (2 * nextStride - 1)) | 0;
    return weight;
  }
}

/** It covers the period since `rotate` was last called, and the one before. */
export class Sketch {
  private current: Sample | undefined;
  private previous: Sample | undefined;
  private readonly noCounts: readonly number[];
  private currentTotals: number[];
  private previousTotals: number[];

  constructor(
    private readonly room: SketchRoom,
    columns: number,
  ) {
    this.noCounts = Array.from({ length: columns }, () => 0);
    this.currentTotals = this.zeros();
    this.previousTotals = this.zeros();
  }

  /** 1 while the counts by key are exact. */
  get stride(): number {
    return Math.max(this.current?.stride ?? 1, this.previous?.stride ?? 1);
  }

  get isEmpty(): boolean {
    return !this.current && !this.previous;
  }

  /** The weight below which `add` may pass an event over. */
  get wantedWeight(): number {
    // The load is probably what it was in the last period, so the stride starts near where that one ended.
    return this.current?.stride ?? Math.max(1, (this.previous?.stride ?? 1) / 4);
  }

  /** Counts an event `weight` times. The weight may be negative. */
  add(id: string, column: number, weight: number): void {
    this.currentTotals[column] += weight;
    this.current ??= new Sample(this.wantedWeight);
    const share = Math.min(1, Math.abs(weight) / this.current.stride);
    if (this.room.runtime.random() < share) this.record(this.current, id, column, weight / share);
  }

  /** By column, all that was added. */
  totals(): number[] {
    return this.currentTotals.map((total, column) => total + this.previousTotals[column]);
  }

  /** A key may come twice. */
  *entries(): Generator<[id: string, counts: readonly number[]]> {
    if (this.previous) yield* this.previous.byId;
    if (this.current) yield* this.current.byId;
  }

  rotate(): void {
    this.room.release(this.previous);
    [this.previous, this.current] = [this.current, undefined];
    [this.previousTotals, this.currentTotals] = [this.currentTotals, this.zeros()];
  }

  private zeros(): number[] {
    return this.noCounts.slice();
  }

  private record(sample: Sample, id: string, column: number, weight: number): void {
    let counts = sample.byId.get(id);
    if (counts) counts[column] += weight;
    else {
      counts = this.zeros();
      counts[column] = weight;
      sample.byId.set(ownedText(id), counts);
      this.room.grow(sample, bytesOf(id, counts));
    }
    if (++sample.taken >= (sample.stride === 1 ? SAMPLES.exact : SAMPLES.perStride)) this.room.coarsen(sample);
    while (sample.byId.size >= KEYS_MAX) this.room.coarsen(sample);
  }
}
