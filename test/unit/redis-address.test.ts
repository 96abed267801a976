import { expect, test } from 'vitest';
import { parseRedisUrl } from '../../src/cli/transfer/redis/address.js';

test.each([
  ['redis://host', { host: 'host', port: 6379, isTls: false, user: '', password: 'variable', db: undefined }],
  ['REDISS://[::1]:7000/12', { host: '::1', port: 7000, isTls: true, db: 12 }],
  ['redis://host/', { db: undefined }],
  ['redis://:p%2Fw@host/0', { user: '', password: 'p/w', db: 0 }],
  ['redis://ada:p@w:d@host', { user: 'ada', password: 'p@w:d', host: 'host' }],
  ['redis://word@host', { user: '', password: 'word' }],
  ['redis://ada:@host', { user: 'ada', password: 'variable' }],
])('%s is understood', (url, address) => {
  expect(parseRedisUrl(url, { REDISCLI_AUTH: 'variable' })).toMatchObject(address);
});

test.each([
  'secret@host:6379',
  'http://:secret@host',
  'redis://',
  'redis://:secret@host/one',
  'redis://:secret@host:99999',
  'redis://ada:1/secret@host',
  'redis://ada:1#secret@host',
  'redis://host?password=secret',
  'redis://:secret%@host',
])('%s is refused, and not repeated', (url) => {
  expect(() => parseRedisUrl(url, {})).toThrow(/^--from: (?!.*secret)/);
});
