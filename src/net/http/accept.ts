// The Accept header, as RFC 9110 weighs it.

/** For a reply whose form Accept chose, and whose bytes a caller stored: a browser must not guess another type. */
export const NEGOTIATED: readonly string[] = ['Vary', 'Accept', 'X-Content-Type-Options', 'nosniff'];

const QUOTED = /"(?:[^"\\]|\\.)*"?/g;
const WEIGHT = /^q\s*=\s*([\d.]+)$/;
const REMEMBERED = { headers: 64, characters: 256 };

/**
 * Tells whether an Accept header asks for a type in place of the `usual` one: it names it with at least as much weight,
 * or allows it and refuses the usual one. A wildcard alone is not enough, since its sender may never have heard of the
 * type. `names` are the spellings of that type.
 */
export function preference(names: readonly string[], usual: string): (accept: string | undefined) => boolean {
  // Clients send few different headers, so a request costs one look-up.
  const known = new Map<string, boolean>();
  return (accept) => {
    if (accept === undefined) return false;
    let prefers = known.get(accept);
    if (prefers !== undefined) return prefers;
    const weights = weightsIn(accept);
    const named = names.flatMap((name) => weights.get(name) ?? []);
    const weight = named.length > 0 ? Math.max(...named) : weightOf(weights, names[0]);
    const usualWeight = weightOf(weights, usual);
    prefers = weight > 0 && (named.length > 0 ? weight >= usualWeight : usualWeight === 0);
    if (accept.length > REMEMBERED.characters) return prefers;
    if (known.size === REMEMBERED.headers) known.clear();
    // A slice of a request's head would keep all of that head in memory.
    known.set(Buffer.from(accept).toString(), prefers);
    return prefers;
  };
}

/** By media range. A weight that is no number counts as left out. */
function weightsIn(accept: string): Map<string, number> {
  const weights = new Map<string, number>();
  for (const member of accept.toLowerCase().replace(QUOTED, '').split(',')) {
    const [range, ...parameters] = member.split(';').map((part) => part.trim());
    const text = parameters.map((parameter) => WEIGHT.exec(parameter)?.[1]).find(Boolean);
    const weight = Number.isNaN(Number(text)) ? 1 : Math.min(1, Number(text));
    weights.set(range, Math.max(weight, weights.get(range) ?? 0));
  }
  return weights;
}

/** The narrowest range that covers the type decides. */
function weightOf(weights: ReadonlyMap<string, number>, type: string): number {
  return weights.get(type) ?? weights.get(`${type.split('/')[0]}/*`) ?? weights.get('*/*') ?? 0;
}
