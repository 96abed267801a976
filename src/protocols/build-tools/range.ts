import type { ArtifactInfo } from '../../artifacts/types.js';
import type { Request } from '../../net/http/route.js';

const ONE_RANGE = /^bytes=(\d*)-(\d*)$/i;

/** From `start` up to, but not including, `end`. */
export interface ByteRange {
  start: number;
  end: number;
}

/** The same on every node, and another after each upload. */
export function entityTag({ version, size }: ArtifactInfo<unknown>): string {
  return `"${version.toString(16)}-${size.toString(16)}"`;
}

/** Undefined stands for the whole, which is also the answer to several ranges, a malformed one or an outdated one. */
export function requestedRange(
  { method, headers }: Pick<Request, 'method' | 'headers'>,
  size: number,
  tag: string,
): ByteRange | 'unsatisfiable' | undefined {
  if (method !== 'GET' || headers.range === undefined || (headers['if-range'] ?? tag) !== tag) return undefined;
  const [, first = '', last = ''] = ONE_RANGE.exec(headers.range) ?? [];
  if (first === '') {
    if (last === '') return undefined;
    if (Number(last) === 0) return 'unsatisfiable';
    // Content-Range cannot describe the end of an empty artifact.
    return size === 0 ? undefined : { start: Math.max(0, size - Number(last)), end: size };
  }
  const start = Number(first);
  if (last !== '' && Number(last) < start) return undefined;
  if (start >= size) return 'unsatisfiable';
  return { start, end: last === '' ? size : Math.min(size, Number(last) + 1) };
}
