import { useEffect, useState } from 'preact/hooks';
import { duration } from './format.js';

const TICK_MS = 1000;

/** On this machine's clock, which runs on while it sleeps. Undefined for no expiry. */
export const deadlineOf = (ttlMs: number | undefined): number | undefined => ttlMs && Date.now() + ttlMs;

/** Draws the component again every second, for as long as `isRunning`. */
export function useTicks(isRunning: boolean): void {
  const [, setTicks] = useState(0);
  useEffect(() => {
    if (!isRunning) return;
    const timer = setInterval(() => setTicks((ticks) => ticks + 1), TICK_MS);
    return () => clearInterval(timer);
  }, [isRunning]);
}

export function timeLeft(deadlineMs: number | undefined): string {
  if (deadlineMs === undefined) return 'no expiry';
  const seconds = Math.ceil((deadlineMs - Date.now()) / 1000);
  return seconds > 0 ? duration(seconds * 1000) : 'ran out';
}
