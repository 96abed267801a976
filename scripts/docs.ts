// Rewrites the tables of docs/settings.md.
import { readFileSync, writeFileSync } from 'node:fs';
import { withSettingsTables } from './settings-page.js';

writeFileSync('docs/settings.md', withSettingsTables(readFileSync('docs/settings.md', 'utf8')));
