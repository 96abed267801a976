// The console's page uses this file too, so it imports nothing of Node.js.
const UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];

/**
 * Bytes in a size; undefined if it is malformed.
 * `MB` counts in thousands; `MiB`, Kubernetes' `Mi` and Docker's bare `m` count in 1,024s.
 */
export function parseSize(text: string): number | undefined {
  const match = /^(\d+(?:\.\d+)?) ?(?:([kmgt])(ib|i|b)?|b)?$/.exec(text.toLowerCase());
  if (match === null) return undefined;
  const [, amount, prefix, suffix] = match;
  if (prefix === undefined) return amount.includes('.') ? undefined : Number(amount);
  return Math.floor(Number(amount) * (suffix === 'b' ? 1000 : 1024) ** ('kmgt'.indexOf(prefix) + 1));
}

/** For people: rounded, with a tenth only below 100. */
export function formatSize(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), UNITS.length - 1);
  const scaled = bytes / 1024 ** power;
  return `${scaled >= 100 ? Math.round(scaled) : Math.round(scaled * 10) / 10} ${UNITS[power]}`;
}
