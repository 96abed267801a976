import type { VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { linkTo, placeOf } from './hooks.js';
import { Button, type Parent } from './parts.js';

export interface Pages {
  cursor: string | undefined;
  index: number;
  forward(cursor: string): void;
  back(): void;
  /** Goes back to the page at `index` at most, and takes this one out of the browser's history. */
  leave(index?: number): void;
}

/**
 * The page is in the address, as `page` and `after`, so a link without them leads to the first. The cursors of the pages
 * before it are in the history's entry. With `rowsPerPage` a cursor is an offset, and the page's number is enough.
 */
export function usePages(query: URLSearchParams, rowsPerPage?: number): Pages {
  const after = query.get('after') || undefined;
  const number = /^[1-9]\d{0,5}$/.test(query.get('page') ?? '') ? Number(query.get('page')) : 1;
  const index = rowsPerPage || after ? number - 1 : 0;
  const trail = (): string[] => history.state?.trail ?? [];

  function turn(to: number, cursors: string[], how: 'pushState' | 'replaceState'): void {
    const place = placeOf(location.hash);
    const next = rowsPerPage ? undefined : cursors.at(-1);
    // Whoever was sent the address has no trail, and goes back to the first page.
    const page = to > 0 && (rowsPerPage || next) ? to + 1 : undefined;
    history[how]({ trail: cursors }, '', linkTo(place.page, { ...Object.fromEntries(place.query), page, after: next }));
    dispatchEvent(new HashChangeEvent('hashchange'));
  }

  return {
    cursor: rowsPerPage ? String(index * rowsPerPage) : after,
    index,
    forward: (cursor) => turn(index + 1, [...trail().slice(0, -1), ...(after ? [after] : []), cursor], 'pushState'),
    back: () => turn(index - 1, trail().slice(0, -1), 'pushState'),
    leave: (last = index) => turn(Math.min(index - 1, last), trail().slice(0, -1), 'replaceState'),
  };
}

interface PagerProps extends Parent {
  pages: Pages;
  next: string | undefined;
  /** The page has loaded, and has no row. */
  isEmpty: boolean;
  /** Of the last page that has rows, if that is known. */
  lastIndex?: number;
}

export function Pager({ pages, next, isEmpty, lastIndex, children }: PagerProps): VNode {
  useEffect(() => {
    if (isEmpty && !next && pages.index > 0) pages.leave(lastIndex);
  }, [isEmpty, pages.index]);
  return (
    <footer class="row">
      <span class="muted grow" aria-live="polite">
        {children}
      </span>
      <Button disabled={pages.index === 0} onClick={pages.back}>
        Previous
      </Button>
      <Button disabled={!next} onClick={() => next && pages.forward(next)}>
        Next
      </Button>
    </footer>
  );
}
