import type { Runtime } from './runtime.js';

/** The part of a pino logger that a node uses. */
export interface Log {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

export interface LogLimit {
  lines: number;
  perMs: number;
}

/** Of the lines with the same `topic`, only one is written in each `perMs`. */
export type LimitedLog = (fields: object, message: string, topic?: string) => void;

/** For trouble that repeats, where a line for each case would bury the rest. The next line says how many were left out. */
export function limitLog(log: Log, level: keyof Log, clock: Pick<Runtime, 'nowMs'>, limit: LogLimit): LimitedLog {
  const topics = new Set<string>();
  let spanEndsAtMs = -Infinity;
  let lines = 0;
  let skipped = 0;
  return (fields, message, topic) => {
    const nowMs = clock.nowMs();
    if (nowMs >= spanEndsAtMs) {
      spanEndsAtMs = nowMs + limit.perMs;
      lines = 0;
      topics.clear();
    }
    if (lines >= limit.lines || (topic !== undefined && topics.has(topic))) {
      skipped++;
      return;
    }
    lines++;
    if (topic !== undefined) topics.add(topic);
    log[level](skipped > 0 ? { ...fields, skipped } : fields, message);
    skipped = 0;
  };
}
