// How a key travels in a URL. A proxy may decode a path, merge its slashes and resolve its dots, which makes another key
// or another route of it. None touches a query, but a node of the first release looks only in the path.

const PLAIN = /^(?!\.\.?$|keys$)[\w.:@~-]*$/i;
const REWRITABLE = /[/\\\0]|^(\.\.?|keys)$/i;
/** Half of what common proxies allow a request line. */
const ESCAPED_CHARACTERS_MAX = 4096;

/** It is 404 only if something on the way decodes the slash. */
export const PATH_CHECK = '/v1/owners/a%2Fb';
export const PATH_ADVICE =
  'a proxy decodes the path, where a node of the first release needs this key; upgrade the node, or pass paths unchanged';

/** The path and query that take a key to a route such as `/v1/incr`. */
export function keyTarget(route: string, key: string, query: string): string {
  if (PLAIN.test(key)) return pathTarget(route, key, query);
  const escaped = encodeURIComponent(key);
  const name =
    escaped.length > ESCAPED_CHARACTERS_MAX
      ? `${Buffer.from(key).toString('base64url')}&key_encoding=base64url`
      : escaped;
  return `${route}/?key=${name}${query && `&${query}`}`;
}

/** The same for a node of the first release. */
export function pathTarget(route: string, key: string, query: string): string {
  // Plainly spelt, this one is the listing.
  const segment = /^keys$/i.test(key) ? `%${key.charCodeAt(0).toString(16)}${key.slice(1)}` : encodeURIComponent(key);
  return `${route}/${segment}${query && `?${query}`}`;
}

export const isPlain = (key: string): boolean => PLAIN.test(key);

/** Whether `PATH_CHECK` must pass before the key may go in a path. */
export const isRewritable = (key: string): boolean => REWRITABLE.test(key);

/** Whether the node found no key in the path, and so did nothing. */
export function missedKey({ status, body }: { status: number; body: Buffer }): boolean {
  return status === 400 && body.includes('"the key is empty or blank"');
}
