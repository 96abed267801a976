import { expect, test } from 'vitest';
import { targetOf } from '../../src/cli/target.js';
import { bindAddressOf } from '../../src/settings/binding.js';
import { readSettings } from '../../src/settings/read.js';

const options = { timeout: 1000 };

test('the default URLs are where a node listens by default', () => {
  const { settings } = readSettings({}, {});
  for (const [kind, key] of [
    ['client', 'apiAddress'],
    ['management', 'mgmtAddress'],
  ] as const) {
    const { host, port } = bindAddressOf(settings, key);
    expect(targetOf(kind, options, {}).url.origin).toBe(`http://${host}:${port}`);
  }
});

test('a command for another cluster does not fall back to the management port of this machine', () => {
  const env = { SHOAL_URL: 'http://cache.example:8080' };
  expect(() => targetOf('management', options, env)).toThrow('SHOAL_MGMT_URL is not');
  expect(targetOf('management', { ...options, mgmtUrl: 'cache.example:8081' }, env).url.port).toBe('8081');
  expect(targetOf('management', options, { SHOAL_URL: 'http://localhost:8080/' }).url.port).toBe('8081');
});

test('whoever gave no URL is told of `shoal dev`, which uses other ports', () => {
  expect(targetOf('client', options, {}).urlAdvice).toMatch(/set SHOAL_URL.*shoal dev/);
  expect(targetOf('client', { ...options, url: 'cache:8080' }, {}).urlAdvice).toBe('check --url');
});

test.each(['', 'ftp://a', 'http://a/?token=hush', 'http://a:b'])('the URL %j is refused', (url) => {
  expect(() => targetOf('client', { ...options, url }, {})).toThrow(/^--url: expected an http/);
});

test.each([
  ['as PEM', '-----BEGIN PRIVATE KEY-----\nhush'],
  ['in base64', btoa('-----BEGIN PRIVATE KEY-----\nhush')],
])('a key given %s in place of its path is not printed', (_form, key) => {
  expect(() => targetOf('client', options, { SHOAL_CLIENT_KEY: key })).toThrow(
    /^the client key: expected the path of a PEM file, not its content$/,
  );
});
