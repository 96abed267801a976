import { type LimitedLog, type Log, limitLog } from '../../../base/log.js';
import type { Runtime } from '../../../base/runtime.js';
import { DamageError, StorageError } from '../copies.js';

const COMPLAINTS = { lines: 1, perMs: 10_000 };
/** A folder that was emptied by hand has every file missing. */
const DAMAGE_WARNINGS = { lines: 10, perMs: 60_000 };

export const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? '';

/** Running out of descriptors or memory says nothing about the file. */
export function isDamage(error: unknown): boolean {
  return error instanceof DamageError || ['ENOENT', 'EIO'].includes(codeOf(error));
}

/** Counts what goes wrong with the disk, and tells the operator. */
export class Faults {
  readonly counters = { failedWrites: 0, damaged: 0 };
  private readonly logError: LimitedLog;
  private readonly logDamage: LimitedLog;

  constructor(
    private readonly path: string,
    runtime: Runtime,
    log: Log,
  ) {
    this.logError = limitLog(log, 'error', runtime, COMPLAINTS);
    this.logDamage = limitLog(log, 'warn', runtime, DAMAGE_WARNINGS);
  }

  noteDamage(file: string, error: unknown): void {
    this.counters.damaged++;
    this.logDamage({ file, cause: (error as Error).message }, 'a damaged file was dropped from the disk tier');
  }

  /** Gives the error for the client. */
  noteFailedWrite(error: unknown): StorageError {
    this.counters.failedWrites++;
    const isFull = ['ENOSPC', 'EDQUOT'].includes(codeOf(error));
    const cause = isFull ? 'the disk is full' : `the disk cannot be written (${codeOf(error)})`;
    const advice = isFull ? 'free some space, or lower SHOAL_DISK_MAX' : 'check SHOAL_DISK_PATH';
    this.complain(error, `${cause}: this node keeps what it has and refuses uploads; ${advice}`);
    return new StorageError(cause);
  }

  complain(error: unknown, message: string): void {
    this.logError({ path: this.path, cause: (error as Error).message }, message);
  }
}
