import { useEffect, useLayoutEffect, useState } from 'preact/hooks';
import { messageOf, type Query, queryText } from './api.js';

export interface Loaded<Data> {
  /** The last result stays while the next is on its way. */
  data?: Data;
  error?: string;
  isLoading: boolean;
}

/** Loads again whenever one of `inputs` changes, and drops an answer that a later question has overtaken. */
export function useLoaded<Data>(load: () => Promise<Data>, inputs: readonly unknown[]): Loaded<Data> {
  const [state, setState] = useState<Loaded<Data>>({ isLoading: true });
  useEffect(() => {
    let isWanted = true;
    setState(({ data }) => ({ data, isLoading: true }));
    load().then(
      (data) => isWanted && setState({ data, isLoading: false }),
      (error) => isWanted && setState({ error: messageOf(error), isLoading: false }),
    );
    return () => {
      isWanted = false;
    };
  }, inputs);
  return state;
}

/** A number to put among the inputs of `useLoaded`, and the function that changes it. */
export function useReload(): [number, () => void] {
  const [reloads, setReloads] = useState(0);
  return [reloads, () => setReloads((number) => number + 1)];
}

export interface Pages {
  cursor: string | undefined;
  index: number;
  forward(cursor: string): void;
  back(): void;
}

/** Starts again at the first page when `search` changes. */
export function usePages(search: string): Pages {
  const [trail, setTrail] = useState({ search, cursors: [] as string[] });
  if (trail.search !== search) setTrail({ search, cursors: [] });
  const cursors = trail.search === search ? trail.cursors : [];
  return {
    cursor: cursors.at(-1),
    index: cursors.length,
    forward: (cursor) => setTrail({ search, cursors: [...cursors, cursor] }),
    back: () => setTrail({ search, cursors: cursors.slice(0, -1) }),
  };
}

export const linkTo = (page: string, query: Query = {}): string => `#/${page}${queryText(query)}`;

export function goTo(page: string, query: Query): void {
  location.hash = linkTo(page, query);
}

/** The page and its filters live in the address, so that Back works and a view can be sent to someone. */
export function usePlace(): { page: string; query: URLSearchParams } {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    addEventListener('hashchange', follow);
    follow();
    return () => removeEventListener('hashchange', follow);
  }, []);
  const [, page, query] = /^#?\/?([^?]*)(.*)$/.exec(hash) ?? [];
  return { page, query: new URLSearchParams(query) };
}

/** The properties of a text field that starts at `given`, and follows it when it changes. */
export function useTyped(given: string): { value: string; onInput(event: Event): void } {
  const [value, setValue] = useState(given);
  useLayoutEffect(() => setValue(given), [given]);
  return { value, onInput: (event) => setValue((event.currentTarget as HTMLInputElement).value) };
}
