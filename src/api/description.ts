import { existsSync, readFileSync } from 'node:fs';

/** The package's openapi.yaml. It is looked for upwards, because this file lies deeper in the build than in the source. */
export function readDescription(): Buffer {
  let file = new URL('openapi.yaml', import.meta.url);
  while (!existsSync(file)) {
    const above = new URL('../openapi.yaml', file);
    if (above.href === file.href) throw new Error('openapi.yaml is missing from this installation');
    file = above;
  }
  return readFileSync(file);
}
