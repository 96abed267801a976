import { findTool, TOOLS } from '../../scripts/tools.mjs';

/** The full path of a program listed in scripts/tools.mjs, such as `weed`. It throws if that is not installed. */
export function toolPath(command: keyof typeof TOOLS): string {
  const path = findTool(command);
  if (!path) throw new Error(`${command} is not installed; \`npm run test:${TOOLS[command].suite}\` installs it`);
  return path;
}
