import type { Identity } from '../auth/types.js';
import { type Log, limitLog } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';
import { LOG_LIMIT } from '../net/observer.js';

const TARGET_CHARACTERS_MAX = 512;

export type Outcome = 'done' | 'refused' | 'failed' | 'unknown';
export type Target = Record<string, string | undefined>;

export interface PurgeAttempt {
  caller: Identity;
  outcome: Outcome;
  from: string | undefined;
  /** Undefined if the request names none. */
  target: Target | undefined;
  /** An application may purge thousands of times a second, so only an operator's lines are never left out. */
  isRoutine: boolean;
  /** What only its protocol has. */
  details: object;
}

export type PurgeAudit = (attempt: PurgeAttempt) => void;

export function clipTarget(target: Target): Target {
  return Object.fromEntries(
    Object.entries(target).map(([name, text]) => [name, text?.slice(0, TARGET_CHARACTERS_MAX)]),
  );
}

/** Writes the audit line of a purge, the same by every protocol. */
export function createPurgeAudit(log: Log): PurgeAudit {
  const limited = {
    info: limitLog(log, 'info', systemRuntime, LOG_LIMIT),
    warn: limitLog(log, 'warn', systemRuntime, LOG_LIMIT),
  };
  return ({ caller: { id: who, tenant }, outcome, from, target, isRoutine, details }) => {
    const fields = { action: 'purge', outcome, who, tenant, from, target: target && clipTarget(target), ...details };
    (isRoutine ? limited : log)[outcome === 'done' ? 'info' : 'warn'](fields, 'audit');
  };
}
