#!/usr/bin/env node
import { readFileSync } from 'node:fs';
import { Command } from 'commander';
import { devCommand } from '../src/cli/dev.js';
import { healthCommand } from '../src/cli/health.js';
import { serveCommand } from '../src/cli/serve.js';
import { SettingError } from '../src/settings/setting.js';

const { version, description } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));

const program = new Command('shoal').description(description).version(version);
program.addCommand(serveCommand());
program.addCommand(devCommand());
program.addCommand(healthCommand());

try {
  await program.parseAsync();
} catch (error) {
  if (!(error instanceof SettingError)) throw error;
  program.error(error.message.replace(/^/gm, 'shoal: '));
}
