import type { VNode } from 'preact';
import { clockTime } from './clock.js';
import type { Live } from './live.js';
import { Notice } from './parts.js';

export function LastContact({ live: { error, heardAtMs, stats } }: { live: Live }): VNode | null {
  if (!error || !stats) return null;
  return (
    <Notice tone="warn">
      These figures are old. The last contact with {stats.node} was at {clockTime(heardAtMs)}.
    </Notice>
  );
}
