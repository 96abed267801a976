import type { Credentials, Keys } from './types.js';

/** Keys from the variables, which cannot change while the process runs. `next` takes over once they have expired. */
export function fixedCredentials(keys: Keys, next?: Credentials): Credentials {
  const own = `AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY${keys.sessionToken ? ', AWS_SESSION_TOKEN' : ''}`;
  let successor: Credentials | undefined;
  return {
    get name() {
      return successor?.name ?? own;
    },
    keys: async () => successor?.keys() ?? keys,
    noteExpired(expired) {
      successor = next;
      successor?.noteExpired(expired);
    },
    close: () => next?.close(),
  };
}
