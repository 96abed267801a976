import { render, type VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Caller } from '../types.js';
import { ApiError, getJson, hasToken, messageOf, setToken, whenUnauthorized } from './api.js';
import { Empty, Notice, onSubmit } from './parts.js';
import { applyTheme, Brand, Shell } from './shell.js';

/** With neither field, it is not yet known who is calling. */
interface Session {
  caller?: Caller;
  /** Empty if a token is simply needed. */
  refusal?: string;
}

async function identify(): Promise<Session> {
  try {
    const caller = await getJson<Caller>('console/api/me');
    if (caller.scopes.includes('read')) return { caller };
    setToken(undefined);
    return { refusal: 'These credentials lack the read scope, which the console needs. Use a token that has it.' };
  } catch (error) {
    if (!(error instanceof ApiError) || error.status !== 401) return { refusal: messageOf(error) };
    const refusal = hasToken() ? 'This node does not accept that token. Check it, or get a new one.' : '';
    setToken(undefined);
    return { refusal };
  }
}

function SignIn({ refusal, onToken }: { refusal: string; onToken(token: string): void }): VNode {
  return (
    <main class="sign-in">
      <form class="card stack" onSubmit={onSubmit((field) => onToken(field('token').trim()))}>
        <h1>
          <Brand />
        </h1>
        <label class="field">
          Token
          <input name="token" type="password" autocomplete="off" required autofocus />
        </label>
        {refusal && <Notice tone="bad">{refusal}</Notice>}
        <button type="submit" class="primary">
          Sign in
        </button>
        <p class="muted">
          Use SHOAL_AUTH_TOKEN, a token from the auth file, or one from your OIDC provider. It is kept until you close
          this tab.
        </p>
      </form>
    </main>
  );
}

function App(): VNode {
  const [{ caller, refusal }, setSession] = useState<Session>({});
  function continueWith(token: string | undefined): void {
    setToken(token);
    void identify().then(setSession);
  }
  useEffect(() => void identify().then(setSession), []);
  useEffect(() => {
    whenUnauthorized(() => {
      if (!caller) return;
      setToken(undefined);
      setSession({ refusal: 'Your token has expired or was withdrawn. Sign in again.' });
    });
  }, [caller]);

  if (caller) {
    const signIn = (): void => setSession({ refusal: '' });
    const signOut = (): void => {
      setSession({});
      continueWith(undefined);
    };
    return <Shell caller={caller} signIn={signIn} signOut={hasToken() ? signOut : undefined} />;
  }
  return refusal === undefined ? <Empty title="Connecting…" /> : <SignIn refusal={refusal} onToken={continueWith} />;
}

applyTheme();
render(<App />, document.getElementById('app') as HTMLElement);
