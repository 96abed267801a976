import { SettingError } from '../base/errors.js';
import { cautionsOf } from './cautions.js';
import { isServiceLink } from './service-links.js';
import { flagOf, type Setting, variableOf } from './setting.js';
import { type SettingKey, type Settings, TABLE } from './table.js';

export type Environment = Readonly<Record<string, string | undefined>>;
/** The text of each flag that was given. */
export type Flags = Partial<Record<SettingKey, string>>;

export interface Configuration {
  settings: Settings;
  /** The flag or variable that gave each setting, so that a message can name it as the user wrote it. */
  sources: Record<SettingKey, string>;
  /** Variables with one of our prefixes that are set and have no effect. */
  ignored: string[];
  /** Whole sentences, for the log. */
  cautions: string[];
}

const PREFIX = /^(SHOAL|HYPERCACHE)_/;
/** These are for `shoal get` and its like, which often share a shell with a node. */
const FOR_CLIENTS = /^SHOAL_(URL|MGMT_URL|TOKEN|USER|PASSWORD|CA|CLIENT_CERT|CLIENT_KEY)$/;
/** Without these the node would be more open than its operator believes. */
const UNSAFE_TO_IGNORE = /^((API|MGMT|PEER)_TLS_|OIDC_|AUTH_)/;

/** A flag wins over `SHOAL_X`, and that over `HYPERCACHE_X`. Empty means unset. Reports every fault at once. */
export function readSettings(flags: Flags, env: Environment): Configuration {
  const settings: Record<string, unknown> = {};
  const sources: Record<string, string> = {};
  const givenSources: Record<string, string> = {};
  const faults: string[] = [];

  for (const [key, setting] of Object.entries<Setting<unknown>>(TABLE)) {
    const candidates = [
      [flagOf(setting), flags[key as SettingKey]],
      [variableOf(setting), env[variableOf(setting)]],
      [`HYPERCACHE_${setting.name}`, env[`HYPERCACHE_${setting.name}`]],
    ] as const;
    const [source, given] = candidates.find(([, text]) => text) ?? [variableOf(setting), undefined];
    const text = given?.trim() ?? (typeof setting.default === 'function' ? setting.default() : setting.default);
    sources[key] = source;
    if (given !== undefined) givenSources[key] = source;
    try {
      settings[key] = text === undefined ? undefined : setting.parse(text);
    } catch (error) {
      if (!(error instanceof SettingError)) throw error;
      // A mistaken URL may hold a password.
      const isHidden = setting.secret || setting.argument === 'url';
      faults.push(`${source}${isHidden ? '' : `=${JSON.stringify(text)}`}: ${error.message}`);
    }
  }

  const known = new Set(Object.values(TABLE).map((setting) => setting.name));
  const ignored = Object.keys(env)
    .filter((variable) => env[variable] && PREFIX.test(variable) && !known.has(variable.replace(PREFIX, '')))
    .filter((variable) => !FOR_CLIENTS.test(variable) && !isServiceLink(variable, env))
    .sort();
  for (const variable of ignored.filter((each) => UNSAFE_TO_IGNORE.test(each.replace(PREFIX, '')))) {
    faults.push(
      `${variable}: there is no such setting, and ignoring it would leave the node less protected than you asked for`,
    );
  }

  if (faults.length > 0) throw new SettingError(faults.join('\n'));
  const cautions = cautionsOf(settings as Settings, givenSources);
  return { settings: settings as Settings, sources: sources as Configuration['sources'], ignored, cautions };
}
