import { readFileSync } from 'node:fs';
import type { NetworkInterfaceInfo } from 'node:os';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { withSettingsTables } from '../../scripts/settings-page.js';
import { systemRuntime } from '../../src/base/runtime.js';
import { Admission } from '../../src/net/admission.js';
import { openStorage } from '../../src/node/data.js';
import { watchTlsConnections } from '../../src/node/tls-connections.js';
import { dialableHost } from '../../src/settings/address.js';
import { bindAddressOf } from '../../src/settings/binding.js';
import { defaultMemoryBytes } from '../../src/settings/groups/memory.js';
import {
  cededTransitBytesOf,
  clientConnectionsOf,
  memoryBytesAdvised,
  storeBytesOf,
  tlsBytesOf,
} from '../../src/settings/memory-shares.js';
import { type Flags, readSettings } from '../../src/settings/read.js';
import { GROUPS, type SettingKey, TABLE } from '../../src/settings/table.js';

const MIB = 2 ** 20;
const read = (key: SettingKey, text: string) => readSettings({ [key]: text }, {}).settings[key];

test('a flag wins over SHOAL_, which wins over HYPERCACHE_, and empty is unset', () => {
  const env = { SHOAL_NODE_ID: 'shoal', HYPERCACHE_NODE_ID: 'hyper' };
  expect(readSettings({ nodeId: 'flag' }, env).settings.nodeId).toBe('flag');
  expect(readSettings({}, env).settings.nodeId).toBe('shoal');
  const { settings, sources } = readSettings({}, { ...env, SHOAL_NODE_ID: '' });
  expect([settings.nodeId, sources.nodeId]).toEqual(['hyper', 'HYPERCACHE_NODE_ID']);
});

test('the defaults', () => {
  expect(readSettings({}, {}).settings).toMatchObject({
    seeds: [],
    replication: 3,
    clusterName: 'shoal',
    deadAfterMs: 10_000,
    drainTimeoutMs: 30_000,
    valueBytesMax: 4 * MIB,
    fastLane: true,
    authToken: undefined,
  });
});

test.each<[SettingKey, string, unknown]>([
  ['memoryBytesMax', '256MiB', 256 * MIB],
  ['memoryBytesMax', '256Mi', 256 * MIB],
  ['memoryBytesMax', '2g', 2048 * MIB],
  ['memoryBytesMax', '1.5 GiB', 1536 * MIB],
  ['memoryBytesMax', '500mb', 500e6],
  ['memoryBytesMax', '300000000', 300e6],
  ['deadAfterMs', '1m30s', 90_000],
  ['drainTimeoutMs', '0', 0],
  ['logLevel', 'WARNING', 'warn'],
  ['fastLane', 'false', false],
  ['authToken', 'from-a-file\n', 'from-a-file'],
  ['apiAddress', ':80', { host: '', port: 80 }],
  ['apiAddress', '[::1]:0', { host: '::1', port: 0 }],
  ['advertisedAddress', 'cache.internal', { host: 'cache.internal', port: 0 }],
  ['advertisedAddress', 'fd00::7', { host: 'fd00::7', port: 0 }],
  [
    'seeds',
    ' a@one:1 , [::1]:2,',
    [
      { host: 'one', port: 1 },
      { host: '::1', port: 2 },
    ],
  ],
])('%s takes %j', (key, text, value) => {
  expect(read(key, text)).toEqual(value);
});

test.each<[SettingKey, string]>([
  ['memoryBytesMax', '256'],
  ['memoryBytesMax', 'lots'],
  ['memoryBytesMax', '-1g'],
  ['replication', '0'],
  ['replication', '2.5'],
  ['deadAfterMs', '10'],
  ['deadAfterMs', '-5s'],
  ['drainTimeoutMs', '1000h'],
  ['apiAddress', '8080'],
  ['apiAddress', ':65536'],
  ['apiAddress', 'http://localhost:80'],
  ['advertisedAddress', '0.0.0.0:7946'],
  ['advertisedAddress', ':7946'],
  ['seeds', 'one:1,two'],
  ['seeds', '@one:1'],
  ['nodeId', 'a,b'],
  ['nodeId', '__proto__'],
  ['logLevel', 'loud'],
  ['fastLane', 'maybe'],
  ['diskPath', '~/cache'],
])('%s refuses %j, and the message holds both', (key, text) => {
  const variable = `SHOAL_${TABLE[key].name}`;
  expect(() => readSettings({}, { [variable]: text })).toThrow(`${variable}="${text}": expected`);
});

test('all faults are reported at once, without the value of a secret', () => {
  expect(() => readSettings({ replication: 'x' }, { SHOAL_AUTH_TOKEN: 'top\nsecret' })).toThrow(
    /^--replication="x": .*\nSHOAL_AUTH_TOKEN: expected up to 4096 characters on one line$/,
  );
});

test.each<SettingKey>(['oidcIssuer', 'tuistUrl', 'bucketUrl'])('%s does not repeat a password in its URL', (key) => {
  expect(() => read(key, 'https://ops:hush@host.invalid/path')).toThrow(/^--[\w-]+: expected (?!.*hush)/);
});

test('settings that cannot do what was meant get a caution', () => {
  const cautions = (env: Record<string, string>) => readSettings({}, env).cautions;
  expect(cautions({ SHOAL_DISK_MAX: '10GiB', HYPERCACHE_S3_TIMEOUT: '1s' })).toEqual([
    'SHOAL_DISK_MAX has no effect without SHOAL_DISK_PATH',
    'HYPERCACHE_S3_TIMEOUT has no effect without SHOAL_S3_URL',
  ]);
  expect(cautions({ SHOAL_DISK_MAX: '1g', SHOAL_DISK_PATH: 'disk' })).toEqual([]);
});

test('a blank token is a fault, not an open node', () => {
  expect(() => readSettings({}, { SHOAL_AUTH_TOKEN: ' ' })).toThrow('SHOAL_AUTH_TOKEN');
});

test('variables without effect are listed', () => {
  const env = {
    HYPERCACHE_CAPACITY: '5',
    SHOAL_SEED: 'a:1',
    HYPERCACHE_ZONE: 'a',
    HYPERCACHE_OIDC_ISSUER: '',
    PATH: '/',
  };
  expect(readSettings({}, env).ignored).toEqual(['HYPERCACHE_CAPACITY', 'SHOAL_SEED']);
});

test.each(['shoal', 'shoal-auth', 'shoal-oidc-proxy', 'shoal-api-tls', 'shoal-peer-tls-2', 'hypercache-auth'])(
  "Kubernetes' variables for a Service named %s are passed over in silence",
  (service) => {
    const endings = {
      SERVICE_HOST: 'fd00::11',
      SERVICE_PORT: '443',
      SERVICE_PORT_HTTPS_ALT: '443',
      PORT: 'tcp://[fd00::11]:443',
      PORT_443_TCP: 'tcp://[fd00::11]:443',
      PORT_443_TCP_PROTO: 'tcp',
      PORT_443_TCP_PORT: '443',
      PORT_443_TCP_ADDR: 'fd00::11',
      PORT_53_UDP: 'udp://10.0.0.11:53',
      PORT_53_UDP_ADDR: '10.0.0.11',
    };
    const prefix = service.toUpperCase().replaceAll('-', '_');
    const links = Object.fromEntries(Object.entries(endings).map(([ending, text]) => [`${prefix}_${ending}`, text]));
    expect(readSettings({}, links)).toEqual(readSettings({}, {}));
    expect(readSettings({}, { ...links, SHOAL_PORT: '8080' }).ignored).toEqual(['SHOAL_PORT']);
    expect(() => readSettings({}, { ...links, SHOAL_AUTH_SERVICE_HOST: 'auth.test' })).toThrow('no such setting');
  },
);

test.each([
  ['SHOAL_SERVICE_PORT', '8080'],
  ['SHOAL_SERVICE_HOST', '0.0.0.0'],
  ['SHOAL_API_PORT', 'tcp://0.0.0.0:8080'],
])("a user's own %s is reported, though it has the form of one of Kubernetes'", (variable, text) => {
  expect(readSettings({}, { [variable]: text }).ignored).toEqual([variable]);
});

test('the memory that a start advises is enough at the next, whose share may be larger', () => {
  expect(memoryBytesAdvised(128 * MIB, 109 * MIB)).toBeUndefined();
  for (let share = 110; share < 150; share++) {
    const advised = memoryBytesAdvised(128 * MIB, share * MIB) ?? 0;
    expect(memoryBytesAdvised(advised, (share + 4) * MIB)).toBeUndefined();
  }
});

test.each(['HYPERCACHE_API_TLS_CRT', 'HYPERCACHE_OIDC_ISUER', 'SHOAL_AUTH_FILE'])(
  '%s is never silently ignored',
  (variable) => {
    expect(() => readSettings({}, { [variable]: 'x' })).toThrow(variable);
  },
);

test('listeners stay on loopback until there is a token or an address', () => {
  const bound = (env: Record<string, string>) => bindAddressOf(readSettings({}, env).settings, 'apiAddress');
  expect(bound({})).toEqual({ host: '127.0.0.1', port: 8080 });
  expect(bound({ SHOAL_AUTH_TOKEN: 't' })).toEqual({ host: '', port: 8080 });
  expect(bound({ HYPERCACHE_AUTH_CONFIG: 'auth.yaml' }).host).toBe('');
  expect(bound({ SHOAL_OIDC_ISSUER: 'https://issuer.invalid' }).host).toBe('');
  expect(bound({ SHOAL_API_TLS_CLIENT_CA: 'ca.pem' }).host).toBe('');
  expect(bound({ SHOAL_API_TLS_CLIENT_CA: 'ca.pem', SHOAL_API_TLS_CLIENT_OPTIONAL: 'true' }).host).toBe('127.0.0.1');
  expect(bound({ SHOAL_PEER_SECRET: 's' }).host).toBe('127.0.0.1');
  expect(bound({ SHOAL_API_ADDR: ':1' })).toEqual({ host: '', port: 1 });
});

test('the memory default follows the container', () => {
  const limits = [undefined, 0, 2 ** 64, 1024 * MIB, 200 * MIB];
  expect(limits.map((limit) => defaultMemoryBytes(limit) / MIB)).toEqual([1024, 1024, 1024, 512, 128]);
});

describe('the advertised host', () => {
  const face = (cidr: string, more = {}) =>
    ({
      cidr,
      address: cidr.split('/')[0],
      family: cidr.includes(':') ? 'IPv6' : 'IPv4',
      ...more,
    }) as NetworkInterfaceInfo;
  const loopback = face('127.0.0.1/8', { internal: true });
  const sixes = [loopback, face('fe80::1/64', { scopeid: 2 }), face('fd00::5/64')];
  const all = [...sixes, face('172.17.0.1/16'), face('10.0.0.5/24')];

  test.each([
    ['is a named host itself', 'cache-1', 'x', all, 'cache-1'],
    ['faces a seed', '', '10.0.0.9', all, '10.0.0.5'],
    ['is otherwise the first IPv4 address', '::', 'name', all, '172.17.0.1'],
    ['is never link-local', '', 'name', sixes, 'fd00::5'],
    ['is of the family that was bound', '0.0.0.0', 'name', sixes, '127.0.0.1'],
  ])('%s', (_, bound, seed, interfaces, host) => {
    expect(dialableHost(bound, [{ host: seed, port: 1 }], interfaces)).toBe(host);
  });
});

test('every setting is in one group, under a name of its own', () => {
  expect(GROUPS.flatMap((group) => Object.keys(group.settings))).toEqual(Object.keys(TABLE));
  expect(new Set(Object.values(TABLE).map(({ name }) => name)).size).toBe(Object.keys(TABLE).length);
});

test('docs/operate/settings.md is up to date (npm run docs)', () => {
  const page = readFileSync(new URL('../../docs/operate/settings.md', import.meta.url), 'utf8');
  expect(page).toBe(withSettingsTables(page));
});

test("docs/operate/limits.md has the entries' part of the memory", () => {
  const page = readFileSync(new URL('../../docs/operate/limits.md', import.meta.url), 'utf8').replaceAll('\n', ' ');
  const [small, large] = [256, 1024].map((mib) => storeBytesOf(mib * MIB, 104 * MIB) / MIB);
  expect(page).toContain(`With a share of 104 MiB, they get ${small} MiB of 256 MiB, and ${large} MiB of 1 GiB`);
});

describe('memory for TLS connections', () => {
  const tls = { apiTlsCert: 'cert.pem' };
  const settingsOf = (flags: Flags) => readSettings({ ...tls, ...flags }, {}).settings;

  test.each<[Flags, number, number]>([
    [{ memoryBytesMax: '256MiB' }, 4096, 0],
    [{ memoryBytesMax: '256MiB', tlsConnectionsMax: '9000' }, 4096, 0],
    [{ ...tls, memoryBytesMax: '256MiB' }, 4096, 0],
    [{ ...tls, memoryBytesMax: '256MiB', tlsConnectionsMax: '100' }, 100, 0],
    [{ ...tls, memoryBytesMax: '1GiB', tlsConnectionsMax: '5120' }, 5120, 256],
  ])('%o takes %d connections and sets aside %d MiB', (flags, connections, mib) => {
    const { settings } = readSettings(flags, {});
    expect([clientConnectionsOf(settings), tlsBytesOf(settings) / MIB]).toEqual([connections, mib]);
  });

  test('connections that it does not cover get one warning, which names the setting', () => {
    vi.useFakeTimers();
    onTestFinished(() => void vi.useRealTimers());
    const log = { debug() {}, info() {}, warn: vi.fn(), error() {} };
    let count = 256;
    const end = watchTlsConnections(settingsOf({ memoryBytesMax: '256MiB' }), () => count, systemRuntime, log);
    vi.advanceTimersByTime(5000);
    expect(log.warn).not.toHaveBeenCalled();
    count++;
    vi.advanceTimersByTime(5000);
    end();
    expect(log.warn.mock.calls).toEqual([
      [{ connections: 257, budgeted: 256 }, expect.stringContaining('SHOAL_MAX_TLS_CONNECTIONS')],
    ]);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('makes requests wait sooner, and leaves their limits as they are', () => {
    const cededBytes = cededTransitBytesOf(settingsOf({ memoryBytesMax: '256MiB', tlsConnectionsMax: '1536' }));
    const admission = new Admission(systemRuntime, { transitBytes: 16 * MIB, cededBytes });
    expect([admission.largeReplies.capacity, admission.readBytesMax(MIB)]).toEqual([8 * MIB, 32 * MIB]);
  });

  test('comes out of the store, and too much of it stops the start', async () => {
    const log = { debug() {}, info() {}, warn() {}, error() {} };
    const open = (tlsConnectionsMax: string) =>
      openStorage(readSettings({ ...tls, memoryBytesMax: '4GiB', tlsConnectionsMax }, {}), log);
    const { storeBytes, insightBytes, runtimeBytes } = await open('8192');
    expect(storeBytes + insightBytes).toBe(storeBytesOf(4096 * MIB, runtimeBytes) - 256 * MIB);
    await expect(open('70000')).rejects.toThrow('--max-tls-connections: these connections need 4 GiB');
  });
});
