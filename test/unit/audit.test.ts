import { expect, onTestFinished, test, vi } from 'vitest';
import { audit } from '../../src/management/audit.js';
import { requireScope } from '../../src/net/http/guard.js';
import { LOG_LIMIT } from '../../src/net/observer.js';

test('strangers cannot fill the audit log, nor crowd out a known caller', async () => {
  vi.useFakeTimers({ toFake: ['performance'] });
  onTestFinished(() => void vi.useRealTimers());
  const log = { debug() {}, info() {}, warn: vi.fn(), error() {} };
  const audited = audit(log, 'drain');
  const guest = { id: 'guest', scopes: [] };
  for (const caller of [undefined, guest]) {
    for (let count = 0; count < 50; count++) {
      const context = { req: { socket: {} }, headers: {}, state: { caller }, set() {} };
      await expect(audited(context, async () => requireScope(caller, 'admin'))).rejects.toThrow('credentials');
    }
  }
  const names = log.warn.mock.calls.map(([{ who }]) => who);
  expect(names).toEqual([...Array(LOG_LIMIT.lines).fill(null), ...Array(50).fill('guest')]);
});
