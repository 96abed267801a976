import { type Command, Option } from 'commander';
import type { Flags } from '../settings/read.js';
import { defaultHelpOf, flagOf, variableOf } from '../settings/setting.js';
import { GROUPS } from '../settings/table.js';

/** Gives the command a flag for each setting. The result fills as the command line is parsed. */
export function addSettingFlags(command: Command, except: readonly string[] = []): Flags {
  const flags: Record<string, string> = {};
  for (const { title, settings } of GROUPS) {
    for (const [key, setting] of Object.entries(settings)) {
      if (except.includes(key)) continue;
      const help = `${setting.help.replaceAll('`', '')} (${variableOf(setting)}; default: ${defaultHelpOf(setting)})`;
      const argument = setting.argument === 'boolean' ? '[boolean]' : `<${setting.argument}>`;
      const option = new Option(`${flagOf(setting)} ${argument}`, help).helpGroup(`${title}:`);
      command.addOption(option).on(`option:${option.name()}`, (text: string | null) => {
        // After `--auth-token $UNSET`, the next flag would become the token.
        if (text !== null && isFlagOf(command, text)) command.error(`error: option '${option.flags}' argument missing`);
        flags[key] = text ?? 'true';
      });
    }
  }
  return flags;
}

function isFlagOf(command: Command, text: string): boolean {
  const [flag] = text.split('=');
  return flag === '--help' || command.options.some(({ long }) => long === flag);
}
