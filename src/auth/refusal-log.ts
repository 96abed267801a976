import { type LimitedLog, type Log, limitLog } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';

const LIMIT = { lines: 10, perMs: 60_000 };
const SHOWN_CHARACTERS_MAX = 200;

type Facts = Readonly<Record<string, unknown>>;

/** Tells the operator why a token did not work, since build tools hide the answer. It is never given the token. */
export class RefusalLog {
  private readonly ofKnown: LimitedLog;
  private readonly ofStrangers: LimitedLog;

  constructor(log: Log) {
    this.ofKnown = limitLog(log, 'warn', systemRuntime, LIMIT);
    // Anyone can cause these lines, so they must not use up the others' share.
    this.ofStrangers = limitLog(log, 'warn', systemRuntime, LIMIT);
  }

  /** For a token that is in the auth file, or that an issuer signed. */
  known(cause: string, facts: Facts, message = 'refused a token'): void {
    const token = shortened(facts);
    this.ofKnown({ cause, token }, message, JSON.stringify([cause, token]));
  }

  /** `facts` are what the token says of itself, and may be made up. */
  unverified(cause: string, facts: Facts): void {
    const unverified = shortened(facts);
    this.ofStrangers({ cause, unverified }, 'refused a token', JSON.stringify([cause, unverified]));
  }
}

function shortened(facts: Facts): Record<string, string> {
  const given = Object.entries(facts).filter(([, value]) => value !== undefined);
  return Object.fromEntries(given.map(([name, value]) => [name, textOf(value).slice(0, SHOWN_CHARACTERS_MAX)]));
}

/** It does not descend, since a made-up claim may nest deeper than the stack. */
function textOf(value: unknown): string {
  const plain = (each: unknown): string => (typeof each === 'object' && each !== null ? '{…}' : String(each));
  return Array.isArray(value) ? value.map(plain).join(', ') : plain(value);
}
