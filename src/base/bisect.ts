/** The first index below `end` for which `isBelow` is false, or `end`. It must be false for all later ones too. */
export function bisect(end: number, isBelow: (at: number) => boolean): number {
  let start = 0;
  while (start < end) {
    const middle = (start + end) >>> 1;
    if (isBelow(middle)) start = middle + 1;
    else end = middle;
  }
  return start;
}
