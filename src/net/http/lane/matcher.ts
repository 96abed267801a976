import type { Route, WholeRoute } from '../route.js';

/** The route for a method and an undecoded path, or undefined if the request is for koa. */
export type LaneMatcher = (method: string, path: string) => WholeRoute | undefined;

/** Plain text, and perhaps a last parameter: `/:key`, `{/:key}`, `/*key` or `{/*key}`. */
const PATH = /^([^:*{]*?)(?:\{?\/([:*])\w+\}?)?$/;

interface Row {
  route: Route;
  /** With its last slash, if a parameter follows. */
  text: string;
  parameter: ':' | '*' | undefined;
}

/** Takes only the plain spelling of a route. Another case or a slash at the end is left to koa. */
export function createMatcher(routes: readonly Route[]): LaneMatcher {
  const byMethod = new Map<string, Row[]>();
  for (const route of routes) {
    const [, text, parameter] = PATH.exec(route.path) ?? [];
    if (text === undefined) continue;
    const row = { route, text: parameter ? `${text}/` : text, parameter: parameter as Row['parameter'] };
    for (const method of route.method === 'GET' ? ['GET', 'HEAD'] : [route.method]) {
      byMethod.set(method, [...(byMethod.get(method) ?? []), row]);
    }
  }
  return (method, path) => {
    for (const { route, text, parameter } of byMethod.get(method) ?? []) {
      if (parameter === undefined) {
        // koa may match this route in another case too, so such a path must not fall through to a later route.
        if (path.length !== text.length || path.toLowerCase() !== text) continue;
        return path === text && route.body !== 'stream' ? route : undefined;
      }
      if (!path.startsWith(text)) continue;
      if (route.body === 'stream' || (path.length === text.length && !route.path.endsWith('{/:key}'))) return undefined;
      if (parameter === ':' && path.includes('/', text.length)) return undefined;
      return route.plainParameter?.test(path.slice(text.length)) === false ? undefined : route;
    }
    return undefined;
  };
}
