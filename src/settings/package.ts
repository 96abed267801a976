import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { pathToFileURL } from 'node:url';

/** Found by the package's own name, because a built file lies deeper than its source. */
const MANIFEST = pathToFileURL(createRequire(import.meta.url).resolve('shoal-cache/package.json'));

export function packageFile(pathFromRoot: string): URL {
  return new URL(pathFromRoot, MANIFEST);
}

export function readManifest(): { version: string; description: string } {
  return JSON.parse(readFileSync(MANIFEST, 'utf8'));
}
