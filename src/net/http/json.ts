import { badRequest, HttpError } from './errors.js';

/** Parsed, an empty object takes twenty times its text. The largest batch has about 50,000 parts. */
const JSON_PARTS_MAX = 200_000;
const [QUOTE, BACKSLASH, COMMA, BRACKET, BRACE] = Buffer.from('"\\,[{');
const utf8 = new TextDecoder('utf-8', { fatal: true });

/** Bytes that are not UTF-8 are refused, because repairing them would change a key or a value unseen. */
export function parseJson(body: Uint8Array): unknown {
  if (body.length > JSON_PARTS_MAX && countJsonParts(body) > JSON_PARTS_MAX) {
    throw new HttpError(413, 'BAD_REQUEST', `the JSON has more than ${JSON_PARTS_MAX} elements and levels`);
  }
  try {
    return JSON.parse(utf8.decode(body));
  } catch {
    throw badRequest('the body is not valid JSON in UTF-8');
  }
}

function countJsonParts(body: Uint8Array): number {
  let parts = 0;
  for (let at = 0; at < body.length; at++) {
    const byte = body[at];
    if (byte === COMMA || byte === BRACKET || byte === BRACE) parts++;
    if (byte !== QUOTE) continue;
    for (at++; at < body.length && body[at] !== QUOTE; at++) if (body[at] === BACKSLASH) at++;
  }
  return parts;
}
