import { useEffect, useMemo, useState } from 'preact/hooks';
import type { Caller } from '../types.js';
import { ApiError, CALLER_PATH, getJson, hasToken, messageOf, setTenant, setToken, whenRefused } from './api.js';

/** The auth file can move a token to another tenant at any time, so the page keeps asking whose it is. */
const CHECK_MS = 2000;
const CHECK_TIMEOUT_MS = 8000;

/** With neither `caller` nor `refusal`, it is not yet known who is calling. */
export interface Session {
  caller?: Caller;
  /** The tenant that the same token had before. */
  formerTenant?: string;
  /** Empty if a token is simply needed. */
  refusal?: string;
  /** Unlike a node that does not answer, this is a reason to forget the token. */
  isTokenRefused?: boolean;
}

const refused = (refusal: string): Session => ({ refusal, isTokenRefused: true });

/** The session that follows `last`, by what the node says now. */
async function identify(last: Session): Promise<Session> {
  const former = last.caller;
  try {
    const caller = await getJson<Caller>(CALLER_PATH, {}, { timeoutMs: CHECK_TIMEOUT_MS });
    if (!caller.scopes.includes('read')) {
      const lack = former ? 'have lost' : 'lack';
      return refused(`These credentials ${lack} the read scope, which the console needs. Use a token that has it.`);
    }
    if (JSON.stringify(caller) === JSON.stringify(former)) return last;
    return { caller, formerTenant: former && former.tenant !== caller.tenant ? former.tenant : undefined };
  } catch (error) {
    if (!(error instanceof ApiError) || error.status !== 401) return former ? last : { refusal: messageOf(error) };
    if (!hasToken()) return { refusal: '' };
    if (former) return refused('Your token has expired or was withdrawn. Sign in again.');
    return refused('This node does not accept that token. Check it, or get a new one.');
  }
}

/** Who is calling, kept up to date. `begin` starts over with a token or with none, and `ask` shows the form. */
export function useSession(): Session & { begin(token: string | undefined): void; ask(): void } {
  const [shown, show] = useState<Session>({});
  const actions = useMemo(() => {
    let session: Session = {};
    let checking: Session | undefined;
    function set(next: Session): void {
      session = next;
      setTenant(next.caller?.tenant);
      show(next);
    }
    async function check(): Promise<void> {
      const last = session;
      if (checking === last) return;
      checking = last;
      const next = await identify(last);
      if (checking === last) checking = undefined;
      // The user may have signed in or out meanwhile.
      if (session !== last) return;
      if (next.isTokenRefused) setToken(undefined);
      set(next);
    }
    return {
      check,
      recheck: () => void (session.caller && check()),
      begin(token: string | undefined): void {
        setToken(token);
        set(session.caller ? {} : { refusal: '' });
        void check();
      },
      ask: () => set({ refusal: '' }),
    };
  }, []);
  useEffect(() => {
    void actions.check();
    whenRefused(actions.recheck);
    const timer = setInterval(actions.recheck, CHECK_MS);
    return () => clearInterval(timer);
  }, []);
  return { ...shown, begin: actions.begin, ask: actions.ask };
}
