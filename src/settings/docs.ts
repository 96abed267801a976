import { defaultHelpOf, flagOf, variableOf } from './setting.js';
import { GROUPS } from './table.js';

const MARKER = '<!-- `npm run docs` writes the rest of this page from src/settings/groups. -->';

/** The page with everything after its marker written afresh. */
export function withSettingsTables(page: string): string {
  const tables = GROUPS.map(({ title, settings }) => {
    const rows = Object.values(settings).map(
      (setting) =>
        `| \`${variableOf(setting)}\` | \`${flagOf(setting)}\` | ${defaultHelpOf(setting)} | ${setting.help} |\n`,
    );
    return `## ${title}\n\n| Variable | Flag | Default | Meaning |\n|---|---|---|---|\n${rows.join('')}`;
  });
  return `${page.split(MARKER)[0]}${MARKER}\n\n${tables.join('\n')}`;
}
