import type { VNode } from 'preact';
import type { InsightsReport, MissCause } from '../../../kv/insights/types.js';
import { bytes, count, percent } from './format.js';
import { about, Section } from './insights-tables.js';
import { Bar } from './parts.js';

/** Less than this share of all reads is within the curve's error. */
const GAIN_MIN = 0.005;
/** A narrower scale would make noise look like a slope. */
const SPAN_MIN = 0.2;

const CAUSES: Record<MissCause, string> = {
  never_stored: 'Never stored',
  expired: 'Expired',
  evicted: 'Evicted',
  purged: 'Purged',
  deleted: 'Deleted',
  unknown: 'Not known',
};

type Point = InsightsReport['curve'][number];

function verdictOf(curve: readonly Point[]): string {
  const [half, now, twice] = [0.5, 1, 2].map((scale) => curve.find((each) => each.scale === scale)?.hit_rate ?? 0);
  const points = (share: number): string => `about ${Math.round(share * 1000) / 10} points`;
  const more = twice - now < GAIN_MIN ? 'add next to nothing' : `add ${points(twice - now)}`;
  const less = now - half < GAIN_MIN ? 'cost next to nothing' : `cost ${points(now - half)}`;
  return `Twice the memory would ${more}. Half would ${less}.`;
}

export function Curve({ report: { curve } }: { report: InsightsReport }): VNode {
  const title = 'Hit rate against memory';
  if (curve.length === 0) {
    return (
      <Section title={title}>
        <p class="none muted">The sample has too few reads or keys to tell.</p>
      </Section>
    );
  }
  const [least, most] = [curve[0].hit_rate, curve[curve.length - 1].hit_rate];
  const span = Math.max(SPAN_MIN, most - least);
  const x = (at: number): string => `${(100 * (at + 0.5)) / curve.length}%`;
  const y = ({ hit_rate }: Point): string => `${56 - (68 * (hit_rate - (least + most) / 2)) / span}%`;
  return (
    <Section title={title} note="~ Memory for entries, on each node">
      <p>{verdictOf(curve)}</p>
      <svg
        class="curve"
        role="img"
        aria-label={curve.map((each) => `${each.scale}×: ${percent(each.hit_rate)}`).join(', ')}
      >
        {curve.slice(1).map((each, at) => (
          <line key={each.scale} x1={x(at)} y1={y(curve[at])} x2={x(at + 1)} y2={y(each)} />
        ))}
        {curve.map((each, at) => (
          <g key={each.scale} class={each.scale === 1 ? 'now' : undefined}>
            <circle cx={x(at)} cy={y(each)} r="4" />
            <text x={x(at)} y={y(each)} dy="-11">
              {percent(each.hit_rate)}
            </text>
          </g>
        ))}
      </svg>
      <div class="sizes muted">
        {curve.map(({ scale, memory_bytes }) => (
          <span key={scale}>
            <b>{scale === 1 ? 'Now' : `${scale}×`}</b>
            {bytes(memory_bytes)}
          </span>
        ))}
      </div>
    </Section>
  );
}

export function MissCauses({ report }: { report: InsightsReport }): VNode {
  const { total, miss_causes: causes } = report;
  const tilde = about(report, 'miss_causes');
  const shown = (Object.keys(CAUSES) as MissCause[]).filter((cause) => cause !== 'unknown' || causes.unknown > 0);
  return (
    <Section title="Why reads miss" note={total.misses > 0 ? `Of ${count(total.misses)}` : undefined}>
      {total.misses === 0 ? (
        <p class="none muted">No read has missed lately.</p>
      ) : (
        <dl class="causes">
          {shown.map((cause) => (
            <div key={cause}>
              <dt>{CAUSES[cause]}</dt>
              <dd>
                <Bar share={causes[cause] / total.misses} />
                <span>{tilde + percent(causes[cause] / total.misses)}</span>
              </dd>
            </div>
          ))}
        </dl>
      )}
    </Section>
  );
}
