import { hash } from 'node:crypto';
import bcrypt from 'bcrypt';
import { LRUCache } from 'lru-cache';

const REMEMBERED_MS = 60_000;
const REMEMBERED_MAX = 2000;
const WAITING_MAX = 64;
/** So that guesses at one user's password leave room for the other users. */
const WAITING_PER_USER_MAX = 4;

/**
 * Checks passwords off the event loop and one at a time, since the thread pool also serves DNS and gzip. An answer
 * is remembered by hash and password together, so a changed hash needs no invalidating.
 */
export class PasswordChecker {
  // Renewed by use, so that a flood of guesses cannot lock out a client that is at work.
  private readonly answers = new LRUCache<string, boolean>({
    max: REMEMBERED_MAX,
    ttl: REMEMBERED_MS,
    updateAgeOnGet: true,
  });
  private readonly waiting = new Map<string, { queue: string; answer: Promise<boolean> }>();
  private last: Promise<unknown> = Promise.resolve();

  /** `queue` is the user name, or empty for all unknown names. Each may have `WAITING_PER_USER_MAX` checks waiting. */
  check(queue: string, username: string, password: Buffer, passwordHash: string): boolean | Promise<boolean> | 'busy' {
    const key = hash('sha256', `${passwordHash}${username}:${password.toString('latin1')}`, 'base64');
    const known = this.answers.get(key) ?? this.waiting.get(key)?.answer;
    if (known !== undefined) return known;

    const ofUser = [...this.waiting.values()].filter((each) => each.queue === queue);
    if (this.waiting.size >= WAITING_MAX || ofUser.length >= WAITING_PER_USER_MAX) return 'busy';
    const answer = this.last.then(async () => {
      const matches = await bcrypt.compare(password, passwordHash).catch(() => false);
      this.answers.set(key, matches);
      this.waiting.delete(key);
      return matches;
    });
    this.last = answer;
    this.waiting.set(key, { queue, answer });
    return answer;
  }
}
