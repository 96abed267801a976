// Rewrites the tables of docs/operate/settings.md.
import { readFileSync, writeFileSync } from 'node:fs';
import { withSettingsTables } from './settings-page.js';

writeFileSync('docs/operate/settings.md', withSettingsTables(readFileSync('docs/operate/settings.md', 'utf8')));
