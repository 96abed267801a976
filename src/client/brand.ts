/**
 * Makes `instanceof` hold across copies of a class. A process that both imports and requires the package has two, and so
 * has one with two versions of it.
 */
export function brand(type: abstract new (...parameters: never[]) => object, name: string): void {
  const symbol = Symbol.for(`shoal-cache.${name}`);
  Object.defineProperty(type.prototype, symbol, { value: true });
  Object.defineProperty(type, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // A subclass inherits this method, but must not claim every instance of its parent.
      return this === type ? symbol in Object(value) : Function.prototype[Symbol.hasInstance].call(this, value);
    },
  });
}
