import { createServer } from 'node:net';
import { SettingError } from '../base/errors.js';

const TRIES_MAX = 200;

function isFree(port: number): Promise<boolean> {
  return new Promise((resolve) => {
    const server = createServer();
    server.once('error', () => resolve(false));
    server.listen(port, '127.0.0.1', () => server.close(() => resolve(true)));
  });
}

/** Hands out loopback ports, none twice, and remembers the busy ones that it passed over. */
export class PortPicker {
  readonly busy = new Set<number>();
  readonly #taken = new Set<number>();

  /** `flag` is how the user would choose other ports. */
  async pick(first: number, count: number, flag: string): Promise<number[]> {
    const ports: number[] = [];
    for (let port = first; port < first + TRIES_MAX && port <= 65_535; port++) {
      if (this.#taken.has(port)) continue;
      if (await isFree(port)) {
        this.#taken.add(port);
        if (ports.push(port) === count) return ports;
      } else {
        this.busy.add(port);
      }
    }
    throw new SettingError(`${flag}: cannot listen on ${count} ports from ${first} up`);
  }
}
