// What a warm restart must bring back, and what it must not. The history judges whatever is read.
import type { Caller } from './callers.js';
import type { Findings } from './totals.js';
import type { Values } from './values.js';

const KEYS = { kept: 300, deleted: 30, purged: 30 };
const VALUE_BYTES = 200;
/** A full node may start with less room than it had, and the load evicts before the values are read back. */
const RESTORED_SHARE_MIN = 0.9;

const keysOf = (fate: keyof typeof KEYS): string[] =>
  Array.from({ length: KEYS[fate] }, (_, index) => `${fate}-${index}`);

/** `restart` stops the whole cluster, and waits until it serves again. */
export async function checkRestart(
  values: Values,
  callers: readonly Caller[],
  findings: Findings,
  restart: () => Promise<void>,
): Promise<void> {
  let turn = 0;
  const next = (): Caller => callers[turn++ % callers.length];
  const all = [...keysOf('kept'), ...keysOf('deleted'), ...keysOf('purged')];
  const hits = async (keys: string[]): Promise<string[]> => {
    const outcomes = await Promise.all(keys.map((key) => values.read(next(), key)));
    return keys.filter((_, at) => outcomes[at] === 'hit' || outcomes[at] === 'near');
  };

  // Twice, so that each has an older value that could come back.
  for (let round = 0; round < 2; round++) await Promise.all(all.map((key) => values.write(next(), key, VALUE_BYTES)));
  await hits(all);
  await Promise.all(keysOf('deleted').map((key) => values.write(next(), key)));
  await values.purge(next(), 'purged-');

  await restart();

  const restored = (await hits(all)).filter((key) => key.startsWith('kept-')).length;
  if (restored < RESTORED_SHARE_MIN * KEYS.kept) {
    findings.fail(`values did not outlast a restart: ${restored} of ${KEYS.kept} came back`);
  }
  findings.totals.add('warm restarts');
  findings.totals.add('values saved', KEYS.kept);
  findings.totals.add('values restored', restored);
}
