/** Resolves with the first `needed` results that are not undefined, or with fewer once every call has ended. */
export function gather<Result>(calls: Promise<Result | undefined>[], needed: number): Promise<Result[]> {
  return new Promise((resolve) => {
    const results: Result[] = [];
    let open = calls.length;
    const ended = (result: Result | undefined): void => {
      if (result !== undefined && results.length < needed) results.push(result);
      if (--open === 0 || results.length === needed) resolve(results);
    };
    for (const call of calls) call.then(ended, () => ended(undefined));
    if (open === 0) resolve(results);
  });
}
