import { Command } from 'commander';
import { examples, shortCommand } from './command.js';
import { EXIT_ERROR } from './failure.js';
import { addSettingFlags } from './options.js';
import { printJson, printLines, warn } from './output.js';

const EXAMPLES = examples('shoal config check', 'shoal config check --auth-config auth.yaml --json');

export function configCommand(): Command {
  const check = shortCommand('check', 'check the settings and files that `shoal serve` would use, and start nothing');
  const flags = addSettingFlags(check);
  check.addHelpText('after', EXAMPLES).action(async ({ json }: { json?: boolean }) => {
    // Loaded only now, so that the other commands start without the server's packages.
    const { checkConfiguration } = await import('./config-check.js');
    const report = await checkConfiguration(flags, process.env);
    if (!report.valid) process.exitCode = EXIT_ERROR;
    if (json) return printJson(report);
    for (const warning of report.warnings) warn(`warning: ${warning}`);
    for (const error of report.errors) warn(error);
    if (!report.valid) return;
    const listeners = Object.entries(report.listeners).map(([name, url]) => `  ${name.padEnd(10)}  ${url}`);
    await printLines(['The settings are valid. A node would listen on:', ...listeners]);
    const { bucket } = report;
    if (bucket) await printLines([`It would sign for the bucket in ${bucket.region} with ${bucket.credentials}.`]);
  });
  return new Command('config').description('work with settings').addHelpText('after', EXAMPLES).addCommand(check);
}
