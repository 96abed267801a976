/** One row of the table. */
export interface Setting<Value> {
  /** `MAX_MEMORY` gives `--max-memory`, `SHOAL_MAX_MEMORY` and `HYPERCACHE_MAX_MEMORY`. */
  name: string;
  /** The kind of value, as help shows it. */
  argument: string;
  help: string;
  /** Throws a `SettingError` that says what it expected. */
  parse(text: string): Value;
  /** Parsed when the setting is not given. Without one, the value is then undefined. */
  default?: string | (() => string);
  /** What help and docs say instead of a default that is worked out at the start. */
  defaultHelp?: string;
  /** Its value appears in no message. */
  secret?: boolean;
}

export interface SettingGroup {
  title: string;
  settings: Record<string, Setting<unknown>>;
}

export type ValuesOf<Table extends Record<string, Setting<unknown>>> = {
  readonly [Key in keyof Table]:
    | ReturnType<Table[Key]['parse']>
    | (Table[Key] extends { default: unknown } ? never : undefined);
};

export function flagOf(setting: Setting<unknown>): string {
  return `--${setting.name.toLowerCase().replaceAll('_', '-')}`;
}

export function variableOf(setting: Setting<unknown>): string {
  return `SHOAL_${setting.name}`;
}

export function defaultHelpOf(setting: Setting<unknown>): string {
  return setting.defaultHelp ?? (typeof setting.default === 'string' ? setting.default : 'none');
}
