import { render, type VNode } from 'preact';
import { hasToken } from './api.js';
import { Empty, Notice, onSubmit } from './parts.js';
import { useSession } from './session.js';
import { applyTheme, Brand, Shell } from './shell.js';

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
  const { caller, formerTenant, refusal, begin, ask } = useSession();
  if (!caller)
    return refusal === undefined ? <Empty title="Connecting…" /> : <SignIn refusal={refusal} onToken={begin} />;
  // Nothing that was loaded stays once the caller may see something else.
  const reach = JSON.stringify({ ...caller, scopes: undefined });
  const signOut = hasToken() ? () => begin(undefined) : undefined;
  return <Shell key={reach} caller={caller} formerTenant={formerTenant} signIn={ask} signOut={signOut} />;
}

applyTheme();
render(<App />, document.getElementById('app') as HTMLElement);
