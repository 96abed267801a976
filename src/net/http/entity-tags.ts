import { badRequest } from './errors.js';

/** One member of a list, which may be empty, and the commas after it. */
const MEMBER = /(?:(W\/)?"([!#-~\x80-\xff]*)"[ \t]*)?(?:,[ \t,]*|$)/y;

/** What stands between the quotes of each ETag, or 'any' for `*`. */
export type EntityTags = string[] | 'any';

/** If-Match compares strongly, so its weak tags are left out. */
export function entityTagsIn(header: string | undefined, name: 'If-Match' | 'If-None-Match'): EntityTags | undefined {
  if (header === undefined) return undefined;
  if (header === '*') return 'any';
  const tags: string[] = [];
  let isEmpty = true;
  for (MEMBER.lastIndex = 0; MEMBER.lastIndex < header.length; ) {
    const member = MEMBER.exec(header);
    if (member === null) throw malformed(name);
    const [, weak, opaque] = member;
    if (opaque === undefined) continue;
    isEmpty = false;
    if (!weak || name === 'If-None-Match') tags.push(opaque);
  }
  // An unset variable in a script must not turn a conditional write into a plain one.
  if (isEmpty) throw malformed(name);
  return tags;
}

const malformed = (name: string): Error => badRequest(`${name} must be * or a list of ETags, each in double quotes`);
