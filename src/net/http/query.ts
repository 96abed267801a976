import { badRequest } from './errors.js';

// koa parses repeated names in quadratic time.
const PARAMETERS_MAX = 64;

export function hasTooManyParameters(query: string): boolean {
  return query.length >= PARAMETERS_MAX && query.split('&', PARAMETERS_MAX + 1).length > PARAMETERS_MAX;
}

export function checkQuery(query: string): void {
  if (hasTooManyParameters(query)) throw badRequest(`the query has more than ${PARAMETERS_MAX} parameters`);
}

/** Escapes the bytes beyond ASCII, read as Latin-1, that some clients send raw: Go's durations have a `µ`. */
export function escapeRawBytes(target: string): string {
  return target.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
}

/** Decodes once and strictly, so that `%` and `%25` never name the same thing. `what` names the text in the error. */
export function percentDecode(text: string, what: string): string {
  if (!text.includes('%')) return text;
  try {
    return decodeURIComponent(text);
  } catch {
    throw badRequest(`${what} is not valid percent-encoded UTF-8`);
  }
}

/** The first value of a parameter, decoded. An empty value counts as absent. */
export function queryParameter(query: string, name: string): string | undefined {
  let start = 0;
  while (start < query.length) {
    const ampersand = query.indexOf('&', start);
    const end = ampersand === -1 ? query.length : ampersand;
    if (query.startsWith(name, start) && query[start + name.length] === '=') {
      return percentDecode(query.slice(start + name.length + 1, end).replaceAll('+', ' '), name) || undefined;
    }
    start = end + 1;
  }
  return undefined;
}
