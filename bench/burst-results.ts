// A row about a load that is more than the nodes can take at once, and what it must show.
import { type ReadBack, SETTING_BYTES } from '../test/support/burst/full-cluster.js';
import type { Tally } from '../test/support/burst/tally.js';
import type { Health } from '../test/support/burst/watch.js';
import { number } from './results.js';

export const PEAK_RATIO_MAX = 1.25;
const SERVED_SHARE_MIN = 0.99;

export interface BurstRow extends ReadBack {
  label: string;
  health: Health;
  /** Of a mix, that of the load which was served least. */
  tally: Tally;
  p99MsMax?: number;
  /** Printed, but not published. */
  details: string[];
}

/** Rounded down, so that only all is 100%. */
export const percent = (share: number): string => `${Math.floor(share * 1000) / 10}%`;

export const peakRatio = ({ peakBytes }: Health): number => peakBytes / SETTING_BYTES;
const upsetsText = ({ upsets }: Health): string => upsets.join(', ') || 'no majority lost, no view change';

function burstVerdict({ health, tally, lost, p99MsMax = Infinity }: BurstRow): string {
  const misses = Object.entries({
    memory: peakRatio(health) > PEAK_RATIO_MAX,
    served: tally.servedShare < SERVED_SHARE_MIN,
    'read back': lost.length > 0,
    cluster: health.upsets.length > 0,
    p99: tally.timeMs(0.99) > p99MsMax,
  }).flatMap(([name, isMissed]) => (isMissed ? [name] : []));
  return misses.length === 0 ? 'met' : `missed (${misses.join(', ')})`;
}

export const describeHealth = (health: Health): string =>
  `peak ${peakRatio(health).toFixed(2)} × the setting; ${upsetsText(health)}`;

export function describeTally(tally: Tally): string {
  const shares = `served ${percent(tally.servedShare)} of ${number(tally.items)}, refused ${percent(tally.refusedShare)}`;
  const failures = [...tally.failures].map(([cause, items]) => `; ${number(items)} × ${cause}`);
  return `${shares}, p99 ${number(tally.timeMs(0.99))} ms${failures.join('')}`;
}

export function describeBurst(name: string, row: BurstRow): string {
  const { probed, lost } = row;
  const lines = [describeHealth(row.health), describeTally(row.tally), ...row.details];
  const examples = lost.length > 0 ? `, but not ${lost.slice(0, 3).join(', ')}` : '';
  if (probed > 0) lines.push(`read back ${probed - lost.length} of ${probed} served writes${examples}`);
  return [`  ${row.label} [${name}]: ${burstVerdict(row)}`, ...lines].join('\n    ');
}
