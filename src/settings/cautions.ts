import { variableOf } from './setting.js';
import { type SettingKey, type Settings, TABLE } from './table.js';

/** The first of each pair only adjusts what the second turns on. */
const ADJUSTMENTS = [
  ['diskBytesMax', 'diskPath'],
  ['snapshotWaitMs', 'snapshotPath'],
  ['bucketTimeoutMs', 'bucketUrl'],
  ['tlsConnectionsMax', 'apiTlsCert'],
] as const;

/** Valid settings that will hardly do what was meant. `given` has the flag or variable of each that the user set. */
export function cautionsOf(settings: Settings, given: Partial<Record<SettingKey, string>>): string[] {
  const cautions = ADJUSTMENTS.filter(([key, needed]) => given[key] && !given[needed]).map(
    ([key, needed]) => `${given[key]} has no effect without ${variableOf(TABLE[needed])}`,
  );
  if (given.snapshotPath && settings.drainTimeoutMs === 0) {
    cautions.push(`${given.snapshotPath} keeps no values while ${given.drainTimeoutMs} is 0`);
  }
  return cautions;
}
