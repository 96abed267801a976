import { defaultHelpOf, flagOf, variableOf } from '../src/settings/setting.js';
import { GROUPS } from '../src/settings/table.js';

const MARKER = '<!-- `npm run docs` writes the rest of this page from src/settings/groups. -->';

/** Padded as the formatter would. */
function markdownTable(head: string[], rows: string[][]): string {
  const widths = head.map((title, column) => Math.max(title.length, ...rows.map((row) => row[column].length)));
  return [head, widths.map((width) => '-'.repeat(width)), ...rows]
    .map((row) => `| ${row.map((cell, column) => cell.padEnd(widths[column])).join(' | ')} |\n`)
    .join('');
}

/** The page with everything after its marker written afresh. */
export function withSettingsTables(page: string): string {
  const tables = GROUPS.map(({ title, settings }) => {
    const rows = Object.values(settings).map((setting) => [
      `\`${variableOf(setting)}\``,
      `\`${flagOf(setting)}\``,
      defaultHelpOf(setting),
      setting.help,
    ]);
    return `## ${title}\n\n${markdownTable(['Variable', 'Flag', 'Default', 'Meaning'], rows)}`;
  });
  return `${page.split(MARKER)[0]}${MARKER}\n\n${tables.join('\n')}`;
}
