#!/usr/bin/env node
import { Command } from 'commander';
import { SettingError } from '../src/base/errors.js';
import { artifactsCommand } from '../src/cli/artifacts.js';
import { examples } from '../src/cli/command.js';
import { configCommand } from '../src/cli/config.js';
import { delCommand } from '../src/cli/del.js';
import { devCommand } from '../src/cli/dev.js';
import { drainCommand } from '../src/cli/drain.js';
import { exportCommand } from '../src/cli/export.js';
import { Failure } from '../src/cli/failure.js';
import { getCommand } from '../src/cli/get.js';
import { healthCommand } from '../src/cli/health.js';
import { importCommand } from '../src/cli/import.js';
import { keysCommand } from '../src/cli/keys.js';
import { warn } from '../src/cli/output.js';
import { ownersCommand } from '../src/cli/owners.js';
import { purgeCommand } from '../src/cli/purge.js';
import { putCommand } from '../src/cli/put.js';
import { serveCommand } from '../src/cli/serve.js';
import { statusCommand } from '../src/cli/status.js';
import { tokenCommand } from '../src/cli/token.js';
import { topCommand } from '../src/cli/top.js';
import { explainMistakes } from '../src/cli/usage.js';
import { readManifest } from '../src/settings/package.js';

const { version, description } = readManifest();

const program = new Command('shoal').description(description).version(version);
program.addCommand(serveCommand());
program.addCommand(devCommand());
program.addCommand(getCommand());
program.addCommand(putCommand());
program.addCommand(delCommand());
program.addCommand(keysCommand());
program.addCommand(purgeCommand());
program.addCommand(exportCommand());
program.addCommand(importCommand());
program.addCommand(artifactsCommand());
program.addCommand(ownersCommand());
program.addCommand(statusCommand());
program.addCommand(topCommand());
program.addCommand(drainCommand());
program.addCommand(tokenCommand());
program.addCommand(configCommand());
program.addCommand(healthCommand());
program.addHelpText('after', examples('shoal serve', 'shoal put greeting hello', 'shoal get --help'));
explainMistakes(program);

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof SettingError) {
    for (const fault of error.message.split('\n')) warn(fault);
    process.exit(1);
  }
  if (!(error instanceof Failure)) throw error;
  warn(error.message);
  process.exitCode = error.exitCode;
}
