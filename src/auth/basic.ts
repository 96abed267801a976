import type { PasswordChecker } from './passwords.js';
import type { Policy } from './policy.js';
import type { Refusal, Verdict } from './types.js';

const NEEDS_TLS: Refusal = {
  refused: 'invalid',
  reason: 'Basic credentials count only over TLS, unless the auth file sets allow_basic_without_tls',
};
const BUSY: Refusal = { refused: 'unchecked', reason: 'too many passwords are waiting to be checked; try again' };

/** As text of one character for each byte, like a header. */
export function passwordOf(encoded: string): string | undefined {
  const pair = Buffer.from(encoded, 'base64');
  const colon = pair.indexOf(':');
  return colon === -1 ? undefined : pair.toString('latin1', colon + 1);
}

/** `encoded` is what follows "Basic " in the header. */
export function identifyUser(
  encoded: string,
  isEncrypted: boolean,
  policy: Policy,
  passwords: PasswordChecker,
): Verdict | Promise<Verdict> {
  const [anyUser] = policy.users.values();
  if (anyUser === undefined) return undefined;
  if (!isEncrypted && !policy.allowsBasicWithoutTls) return NEEDS_TLS;
  const pair = Buffer.from(encoded, 'base64');
  const colon = pair.indexOf(':');
  if (colon === -1) return undefined;

  const username = pair.toString('utf8', 0, colon);
  const user = policy.users.get(username);
  // An unknown name takes as long as a known one. All unknown names share one user's room in the queue.
  const { passwordHash } = user ?? anyUser;
  const answer = passwords.check(user ? username : '', username, pair.subarray(colon + 1), passwordHash);
  if (answer === 'busy') return BUSY;
  const verdictOf = (matches: boolean): Verdict => (matches ? user?.identity : undefined);
  return answer instanceof Promise ? answer.then(verdictOf) : verdictOf(answer);
}
