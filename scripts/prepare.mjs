// npm runs this before it packs the project, from a git URL too, and after `npm ci`. It builds dist/.
import { existsSync } from 'node:fs';

const hasBuildTools = existsSync(new URL('../node_modules/esbuild', import.meta.url));
const { npm_command: command, npm_config_omit: omitted, npm_config_global: isGlobal, NODE_ENV } = process.env;
const omitsDev = omitted ? omitted.includes('dev') : NODE_ENV === 'production';

// `npm ci --omit=dev` asks for the packages that an existing build needs, and for no others.
if (hasBuildTools || !omitsDev || isGlobal === 'true' || !['ci', 'install'].includes(command)) {
  if (!hasBuildTools) await import('./setup.mjs');
  if (!process.exitCode) await import('./build.mjs');
}
