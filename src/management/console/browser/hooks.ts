import { useEffect, useLayoutEffect, useMemo, useState } from 'preact/hooks';
import { ApiError, messageOf, type Query, queryText } from './api.js';

const RETRY_MS = 2000;
const RELOAD_EVENT = 'shoal-reload';

export interface Loaded<Data> {
  /** The last result stays while the next is on its way. */
  data?: Data;
  error?: string;
  isLoading: boolean;
}

const mayPass = (error: unknown): boolean => error instanceof ApiError && (error.status === 0 || error.status > 500);

/**
 * Loads again whenever one of `inputs` changes, and drops an answer that a later question has overtaken. It keeps
 * trying while the cluster cannot answer, or gives a result that `isProvisional`.
 */
export function useLoaded<Data>(
  load: () => Promise<Data>,
  inputs: readonly unknown[],
  isProvisional?: (data: Data) => boolean,
): Loaded<Data> {
  const question = useMemo(() => ({}), inputs);
  const [answer, setAnswer] = useState<{ data?: Data; error?: string; question?: object }>({});
  useEffect(() => {
    let isWanted = true;
    function settle(result: { data?: Data; error?: string }, isFinal: boolean): void {
      if (!isWanted) return;
      setAnswer({ ...result, question });
      if (!isFinal) setTimeout(() => isWanted && ask(), RETRY_MS);
    }
    function ask(): void {
      load().then(
        (data) => settle({ data }, !isProvisional?.(data)),
        (error) => settle({ error: messageOf(error) }, !mayPass(error)),
      );
    }
    ask();
    return () => {
      isWanted = false;
    };
  }, [question]);
  const isLoading = answer.question !== question;
  return { data: answer.data, error: isLoading ? undefined : answer.error, isLoading };
}

/** Has every `useReload` on the page reload. */
export function reloadAll(): void {
  dispatchEvent(new Event(RELOAD_EVENT));
}

/** A number to put among the inputs of `useLoaded`, and the function that changes it. */
export function useReload(): [number, () => void] {
  const [reloads, setReloads] = useState(0);
  const reload = (): void => setReloads((number) => number + 1);
  useEffect(() => {
    addEventListener(RELOAD_EVENT, reload);
    return () => removeEventListener(RELOAD_EVENT, reload);
  }, []);
  return [reloads, reload];
}

export const linkTo = (page: string, query: Query = {}): string => `#/${page}${queryText(query)}`;

export function goTo(page: string, query: Query): void {
  location.hash = linkTo(page, query);
}

export interface Place {
  page: string;
  query: URLSearchParams;
}

export function placeOf(hash: string): Place {
  const [, page, query] = /^#?\/?([^?]*)(.*)$/.exec(hash) ?? [];
  return { page, query: new URLSearchParams(query) };
}

/** The page and its filters live in the address, so that Back works and a view can be sent to someone. */
export function usePlace(): Place {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => {
    const follow = (): void => setHash(location.hash);
    addEventListener('hashchange', follow);
    follow();
    return () => removeEventListener('hashchange', follow);
  }, []);
  return placeOf(hash);
}

/** The properties of a text field that starts at `given`, and follows it when it changes. */
export function useTyped(given: string): { value: string; onInput(event: Event): void } {
  const [value, setValue] = useState(given);
  useLayoutEffect(() => setValue(given), [given]);
  return { value, onInput: (event) => setValue((event.currentTarget as HTMLInputElement).value) };
}
