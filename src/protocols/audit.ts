import type { Identity } from '../auth/types.js';
import { type Log, limitLog } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';
import { LOG_LIMIT } from '../net/observer.js';

const TARGET_CHARACTERS_MAX = 512;

export type Outcome = 'done' | 'refused' | 'failed' | 'unknown';
export type Target = Record<string, string | undefined>;

export interface AuditEntry {
  /** Undefined if the credentials are missing or unknown. */
  caller: Identity | undefined;
  outcome: Outcome;
  from: string | undefined;
  /** Undefined if the request names none. */
  target: Target | undefined;
  /** Routine lines are limited, since an application may purge thousands of times a second. An operator's never are. */
  isRoutine: boolean;
  /** What only its protocol has. */
  details: object;
}

export type Audit = (entry: AuditEntry) => void;

function clipTarget(target: Target): Target {
  return Object.fromEntries(
    Object.entries(target).map(([name, text]) => [name, text?.slice(0, TARGET_CHARACTERS_MAX)]),
  );
}

/** Writes the audit lines of one action, the same by every protocol. */
export function createAudit(log: Log, action: string): Audit {
  const limited = {
    info: limitLog(log, 'info', systemRuntime, LOG_LIMIT),
    warn: limitLog(log, 'warn', systemRuntime, LOG_LIMIT),
  };
  return ({ caller, outcome, from, target, isRoutine, details }) => {
    const { id: who = null, tenant } = caller ?? {};
    const fields = { action, outcome, who, tenant, from, target: target && clipTarget(target), ...details };
    (isRoutine ? limited : log)[outcome === 'done' ? 'info' : 'warn'](fields, 'audit');
  };
}
