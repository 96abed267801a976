import { useEffect, useMemo, useRef, useState } from 'preact/hooks';
import { type Loaded, useLoaded } from './hooks.js';
import type { Live } from './live.js';

/** For changes that no counter shows. */
const AGE_MS_MAX = 15_000;
/** A load costs every node a scan, so the page rests this many times as long as the last one took. */
const REST_FACTOR = 4;

/** As `useLoaded`, and loads again unseen when `stamp` changes. `loadedAtMs` is on the clock of `Date.now`. */
export function useFollowed<Data>(
  load: () => Promise<Data>,
  inputs: readonly unknown[],
  live: Live,
  stamp: string,
): Loaded<Data> & { loadedAtMs: number } {
  const question = useMemo(() => ({}), inputs);
  const [refreshes, setRefreshes] = useState(0);
  const asked = useRef({ stamp, atMs: 0 });
  const { data, error, isLoading } = useLoaded(async () => {
    asked.current = { stamp, atMs: Date.now() };
    return { result: await load(), question, atMs: Date.now() };
  }, [question, refreshes]);

  useEffect(() => {
    if (isLoading || !data || live.error || document.hidden) return;
    const ageMs = Date.now() - data.atMs;
    const isRested = ageMs >= REST_FACTOR * (data.atMs - asked.current.atMs);
    if (isRested && (stamp !== asked.current.stamp || ageMs > AGE_MS_MAX)) setRefreshes(refreshes + 1);
  }, [live]);

  return {
    data: data?.result,
    error,
    isLoading: isLoading && data?.question !== question,
    loadedAtMs: data?.atMs ?? 0,
  };
}
