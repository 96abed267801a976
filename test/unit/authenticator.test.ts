import { expect, test } from 'vitest';
import { createAuthenticator } from '../../src/auth/authenticator.js';

test('without a token everyone is anonymous and may do everything', () => {
  const identity = createAuthenticator({ token: undefined }).identify({ authorization: 'Bearer anything' }, null);
  expect(identity).toMatchObject({ id: 'anonymous', scopes: ['read', 'write', 'admin'], tenant: 'default' });
});

test.each([undefined, '', 'Bearer ', 'Bearer secre', 'Bearer secrets', 'Bearer secreT', 'secret', 'Basic secret'])(
  '%s is refused, even straight after the right token',
  (header) => {
    const auth = createAuthenticator({ token: 'secret' });
    expect(auth.identify({ authorization: 'Bearer secret' }, null)).toMatchObject({ id: 'default' });
    expect(auth.identify({ authorization: header }, null)).toBeUndefined();
  },
);

test('a token beyond ASCII matches the UTF-8 bytes that a client sends', () => {
  const header = Buffer.from('Bearer clé😀').toString('latin1');
  expect(createAuthenticator({ token: 'clé😀' }).identify({ authorization: header }, null)).toMatchObject({
    id: 'default',
  });
});
