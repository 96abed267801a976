import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { clockTime } from './clock.js';
import { duration } from './format.js';
import type { Sample } from './samples.js';

const SIZE = 1000;
const SPAN_MS_MIN = 30_000;

interface Series {
  name: string;
  of(sample: Sample): number | undefined;
  color?: 'second' | 'failure';
}

interface ChartProps {
  title: string;
  samples: readonly Sample[];
  series: readonly Series[];
  format(value: number | undefined): string;
  /** The top of the scale, if it is fixed. */
  top?: number;
  /** Says why there is no line. */
  idle: string;
  /** No samples are coming, so the last is not of now. */
  isOld: boolean;
}

/** The next round number whose half is round too, for the scale's top and middle. */
function roundUp(value: number): number {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** Stretches without a gap. */
function runsOf(samples: readonly Sample[], { of }: Series): Sample[][] {
  const runs: Sample[][] = [[]];
  for (const sample of samples) {
    if (of(sample) === undefined) runs.push([]);
    else runs[runs.length - 1].push(sample);
  }
  return runs.filter((run) => run.length > 0);
}

export function Chart({ title, samples, series, format, top: fixedTop, idle, isOld }: ChartProps): VNode {
  const [pointedShare, setPointedShare] = useState<number>();
  const endMs = samples.at(-1)?.atMs ?? 0;
  const spanMs = Math.max(SPAN_MS_MIN, endMs - (samples[1]?.atMs ?? endMs));
  const values = series.flatMap(({ of }) => samples.flatMap((sample) => of(sample) ?? []));
  const top = fixedTop ?? roundUp(Math.max(1, ...values));
  const x = ({ atMs }: Sample): number => Math.round(SIZE * (1 - (endMs - atMs) / spanMs));
  const y = (value = 0): number => Math.round(SIZE * (1 - value / top));
  const pointed = pointedShare === undefined ? undefined : samples.find((each) => x(each) >= pointedShare * SIZE);
  const shown = pointed ?? samples.at(-1);

  function point(event: PointerEvent): void {
    const { left, width } = (event.currentTarget as Element).getBoundingClientRect();
    setPointedShare((event.clientX - left) / width);
  }

  // Red is kept for when something has failed.
  const drawn = series.filter(({ of, color }) => color !== 'failure' || samples.some(of));

  function draw(one: Series, run: Sample[]): VNode {
    const line = run.map((sample) => `${x(sample)},${y(one.of(sample))}`).join(' ');
    return (
      <g class={one.color ?? 'first'}>
        {one === series[0] && <path class="area" d={`M${x(run[0])},${SIZE} ${line} V${SIZE}z`} />}
        <path class="line" d={`M${line} h0`} />
      </g>
    );
  }

  return (
    <figure class="card chart">
      <figcaption class="row">
        <h2 class="grow">{title}</h2>
        {series.map(({ name, of, color }) => (
          <span key={name} class={`legend ${color ?? 'first'}`}>
            {name} <b>{format(shown && of(shown))}</b>
          </span>
        ))}
      </figcaption>
      <div class="scale" aria-hidden="true">
        <span>{format(top)}</span>
        <span>{format(top / 2)}</span>
        <span>0</span>
      </div>
      <div class="plot" onPointerMove={point} onPointerLeave={() => setPointedShare(undefined)}>
        <svg viewBox={`0 0 ${SIZE} ${SIZE}`} preserveAspectRatio="none" role="img" aria-label={`${title} over time`}>
          <path class="grid" d={`M0,0 H${SIZE} M0,${SIZE / 2} H${SIZE} M0,${SIZE} H${SIZE}`} />
          {drawn.toReversed().map((one) => runsOf(samples, one).map((run) => draw(one, run)))}
          {pointed && <path class="pointer" d={`M${x(pointed)},0 V${SIZE}`} />}
        </svg>
        {values.length === 0 && <span class="muted">{samples.length < 2 ? 'Measuring…' : idle}</span>}
      </div>
      <div class="times" aria-hidden="true">
        <span>{isOld ? clockTime(endMs - spanMs) : `${duration(spanMs)} ago`}</span>
        <span>{pointed || isOld ? clockTime(pointed?.atMs ?? endMs) : 'now'}</span>
      </div>
    </figure>
  );
}
