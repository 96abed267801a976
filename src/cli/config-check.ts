import { accessSync, constants, existsSync, statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { openCredentials } from '../artifacts/tiers/bucket/credentials/open.js';
import { checkAccess } from '../auth/access.js';
import { SettingError } from '../base/errors.js';
import type { Log } from '../base/log.js';
import { systemRuntime } from '../base/runtime.js';
import { obstaclesOf } from '../net/peer/obstacles.js';
import { peerTrustOf } from '../net/peer/trust.js';
import { openTls } from '../net/tls/settings.js';
import { openDelegation } from '../protocols/build-tools/tuist/delegation.js';
import { formatAddress, isLoopback, isWildcard } from '../settings/address.js';
import { bindAddressOf, type ListenerKey, needsCertificate } from '../settings/binding.js';
import { type Configuration, type Environment, type Flags, readSettings } from '../settings/read.js';
import type { Settings } from '../settings/table.js';

const LISTENERS = [
  { name: 'client', key: 'apiAddress', cert: 'apiTlsCert' },
  { name: 'management', key: 'mgmtAddress', cert: 'mgmtTlsCert' },
  { name: 'peer', key: 'peerAddress', cert: 'peerTlsCert' },
  { name: 'redis', key: 'respAddress', cert: 'apiTlsCert' },
] as const;

const listenersOf = (settings: Settings): (typeof LISTENERS)[number][] =>
  LISTENERS.filter(({ key }) => key !== 'respAddress' || settings.respAddress !== undefined);

export interface ConfigReport {
  valid: boolean;
  /** What would stop a node from starting, or from ever meeting its seeds. */
  errors: string[];
  warnings: string[];
  /** URLs by listener. */
  listeners: Record<string, string>;
  /** How requests to the bucket would be signed. */
  bucket?: { region: string; credentials: string };
}

/** The checks of a starting node, short of those that bind a port, write a file or ask another machine. */
export async function checkConfiguration(flags: Flags, env: Environment): Promise<ConfigReport> {
  const errors: string[] = [];
  const warnings: string[] = [];
  function noteFault(error: unknown): undefined {
    if (!(error instanceof SettingError)) throw error;
    errors.push(...error.message.split('\n'));
  }
  function attempt<Result>(check: () => Result): Result | undefined {
    try {
      return check();
    } catch (error) {
      return noteFault(error);
    }
  }
  const note = (fields: object, message: string): number =>
    warnings.push([message, ...Object.values(fields)].join(': '));
  const log: Log = { debug() {}, info() {}, warn: note, error: note };

  const configuration = attempt(() => readSettings(flags, env));
  if (configuration === undefined) return { valid: false, errors, warnings, listeners: {} };
  const { settings, ignored, cautions } = configuration;
  const policy = attempt(() => checkAccess(configuration));
  const isolation = attempt(() => peerTrustOf(configuration))?.isolation;
  attempt(() => openDelegation(configuration, { follow() {} }, [], log));
  const tls = attempt(() => openTls(configuration, log));
  tls?.close();
  const { bucketUrl } = settings;
  const bucket = bucketUrl ? await openCredentials(bucketUrl, env, systemRuntime, log).catch(noteFault) : undefined;
  for (const key of ['diskPath', 'snapshotPath'] as const) attempt(() => checkFolder(configuration, key));
  attempt(() => checkPortsDiffer(configuration));

  warnings.push(...ignored.map((variable) => `${variable} is set and has no effect`), ...cautions);
  const obstacles = obstaclesOf(configuration, { isolation, certificates: tls?.peer?.certificates });
  for (const { isCertain, message } of obstacles) (isCertain ? errors : warnings).push(message);
  if (isolation !== undefined && settings.seeds.length === 0) warnings.push(isolation);
  const listeners: Record<string, string> = {};
  for (const { name, key, cert } of listenersOf(settings)) {
    const { host, port } = bindAddressOf(settings, key);
    const scheme = `${key === 'respAddress' ? 'redis' : 'http'}${settings[cert] ? 's' : ''}`;
    listeners[name] = `${scheme}://${formatAddress({ host: host || '0.0.0.0', port })}`;
    if (policy?.allowsAnonymous && !isLoopback(host) && !needsCertificate(settings, key) && key !== 'peerAddress') {
      warnings.push(`whoever can reach the ${name} listener may do everything`);
    }
  }
  const signing = bucket && { region: bucket.region, credentials: bucket.credentials.name };
  return { valid: errors.length === 0, errors, warnings, listeners, bucket: signing };
}

function checkFolder({ settings, sources }: Configuration, key: 'diskPath' | 'snapshotPath'): void {
  const path = settings[key];
  if (path === undefined) return;
  // A node makes the folders that are missing.
  let nearest = resolve(path);
  while (!existsSync(nearest)) nearest = dirname(nearest);
  const fault = (cause: string): Error => new SettingError(`${sources[key]}: ${cause}`);
  if (!statSync(nearest).isDirectory()) throw fault(`${nearest} is not a directory`);
  try {
    accessSync(nearest, constants.W_OK | constants.X_OK);
  } catch {
    throw fault(`this user may not write in ${nearest}`);
  }
}

function checkPortsDiffer({ settings, sources }: Configuration): void {
  const clash = (left: ListenerKey, right: ListenerKey): boolean => {
    const [a, b] = [left, right].map((key) => bindAddressOf(settings, key));
    return a.port !== 0 && a.port === b.port && (a.host === b.host || isWildcard(a.host) || isWildcard(b.host));
  };
  listenersOf(settings).forEach(({ key }, index) => {
    const other = LISTENERS.slice(0, index).find((each) => clash(each.key, key));
    if (other) throw new SettingError(`${sources[key]}: its port is that of ${sources[other.key]} too`);
  });
}
