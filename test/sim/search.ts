import { randomRun } from './random-run.js';

const SEEDS_MAX = 400;

/**
 * Tries seeds until one shows a violation, of this kind if one is given, and gives whether any did. Where few do,
 * `first` should be one of them: a change of timing in the product makes that search longer, but does not fail it.
 */
export async function randomRunsFind(first: number, kind?: string): Promise<boolean> {
  for (let seed = first; seed < first + SEEDS_MAX; seed++) {
    const { violations } = await randomRun(seed);
    if (violations.some((violation) => violation.kind === (kind ?? violation.kind))) return true;
  }
  return false;
}
