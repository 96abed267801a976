// Keyv keeps its namespace on the store, and calls `clear()` with no word of who asks. So a second Keyv on one store can be
// told from the first only by giving it another store, and for that the store needs the Keyv, which it is never handed.
//
// There is one moment at which it shows: just after Keyv binds the store's `iterator`, it binds a function of its own to
// itself. That one call of `bind` is caught. Nothing is touched unless a store is shared.

export interface KeyvLike {
  store: unknown;
  readonly namespace: string | undefined;
  readonly iterator?: unknown;
}

/** To be called from `iterator.bind`. `use` runs before the Keyv's constructor returns, or not at all. */
export function withCallingKeyv(store: object, use: (keyv: KeyvLike) => void): void {
  const { bind } = Function.prototype;
  const restore = (): void => {
    if (Function.prototype.bind === catchOnce) Function.prototype.bind = bind;
  };
  function catchOnce(this: () => unknown, self: KeyvLike | undefined, ...rest: unknown[]): unknown {
    restore();
    if (self?.store !== store) return bind.call(this, self, ...rest);
    use(self);
    return self.iterator;
  }
  // False where the built-in objects are frozen.
  if (Reflect.set(Function.prototype, 'bind', catchOnce)) void Promise.resolve().then(restore);
}
