export type Claims = Readonly<Record<string, unknown>>;

/** OAuth and Entra send these lists as one text. Any other claim may hold spaces that its bearer chose. */
export const SPACED_LISTS = ['scope', 'scp'];

/** `realm_access.roles` is `roles` within `realm_access`. A name may hold dots itself, as in `kubernetes.io.namespace`. */
export function claimAt(claims: unknown, path: string): unknown {
  if (typeof claims !== 'object' || claims === null || Array.isArray(claims)) return undefined;
  if (Object.hasOwn(claims, path)) return (claims as Claims)[path];
  for (let dot = path.indexOf('.'); dot !== -1; dot = path.indexOf('.', dot + 1)) {
    const name = path.slice(0, dot);
    const inner = Object.hasOwn(claims, name) ? claimAt((claims as Claims)[name], path.slice(dot + 1)) : undefined;
    if (inner !== undefined) return inner;
  }
  return undefined;
}

/** The claim's one value, or those of its list, as text. */
export function valuesAt(claims: Claims, path: string, isSpaced = SPACED_LISTS.includes(path)): string[] {
  const claim = claimAt(claims, path);
  if (isSpaced && typeof claim === 'string') return claim.split(' ');
  return [claim]
    .flat()
    .filter((value) => ['string', 'number', 'boolean'].includes(typeof value))
    .map(String);
}

/** The whole text must match. Only `*` is special, so `dependabot[bot]` means itself. */
export function matchesGlob(glob: string, text: string): boolean {
  const [first, ...middle] = glob.split('*');
  const last = middle.pop();
  if (last === undefined) return text === glob;
  if (!text.startsWith(first)) return false;
  let at = first.length;
  for (const part of middle) {
    at = text.indexOf(part, at);
    if (at === -1) return false;
    at += part.length;
  }
  return at <= text.length - last.length && text.endsWith(last);
}
