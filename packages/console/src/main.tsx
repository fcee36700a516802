import { render } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { Caller } from '@flowprism/proxy/api';
import { get, session, SIGNED_OUT } from './data/api.ts';
import { drafts } from './pages/slices.tsx';
import { Form, Notice } from './parts/basics.tsx';
import { Shell } from './shell.tsx';

function App() {
  const [me, setMe] = useState<Caller | undefined | null>(session.token() ? undefined : null);
  const [error, setError] = useState<string>();
  const leave = (reason?: string) => {
    session.end();
    drafts.clear();
    setMe(null);
    setError(reason);
  };
  const enter = () => void get<Caller>('/me').then(setMe, ({ message }: Error) => leave(message));
  useEffect(() => {
    if (me === undefined) enter();
    addEventListener(SIGNED_OUT, () => leave('Your token is no longer valid.'));
    addEventListener('beforeunload', (event) => drafts.size > 0 && event.preventDefault());
  }, []);

  if (me === undefined) return null;
  if (me) return <Shell me={me} signOut={() => leave()} />;
  const submit = ({ token = '' }) => {
    if (!/^[!-~]+$/.test(token))
      return setError('That is not a token: it has spaces, or other characters that no token has.');
    session.start(token);
    enter();
  };
  return (
    <main class="card sign-in">
      <h1>
        <img src="icon.svg" alt="" width={32} height={32} />
        flowprism
      </h1>
      <Form action="Sign in" submit={submit}>
        <label class="grow">
          Token
          <input name="token" type="password" required ref={focus} />
        </label>
      </Form>
      <Notice kind="error">{error}</Notice>
      <p class="hint">
        The admin's token is in <code>admin.token</code> in the state folder, by default{' '}
        <code>.flowprism</code>. Others get theirs from an admin.
      </p>
    </main>
  );
}

function focus(input: HTMLInputElement | null): void {
  input?.focus();
}

render(<App />, document.getElementById('app')!);
