// A TCP proxy in front of each node's peer port, so that a test can cut or slow the links between real processes.
import { once } from 'node:events';
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Cluster, type ClusterOptions, type Env, type TestNode, withCluster } from './cluster.js';

export class Links {
  /** Added to each chunk, in each direction. */
  delayMs = 0;
  /** How many chunks have run into a cut. */
  chunksHeld = 0;
  readonly #servers: Server[] = [];
  readonly #addresses: string[] = [];
  readonly #sockets = new Set<Socket>();
  #nodes: readonly TestNode[] = [];
  #cut: { address: string; healed: Promise<void>; heal: () => void } | undefined;

  async listen(count: number): Promise<void> {
    for (let index = 0; index < count; index++) {
      const server = createServer((socket) => this.#accept(socket, index)).listen(0, '127.0.0.1');
      await once(server, 'listening');
      this.#servers.push(server);
      this.#addresses.push(`127.0.0.1:${(server.address() as AddressInfo).port}`);
    }
  }

  /** The settings with which a node knows its peers, and is known to them, only by the proxies. */
  envOf(index: number, nodes: readonly TestNode[]): Env {
    this.#nodes = nodes;
    return { SHOAL_ADVERTISE_ADDR: this.#addresses[index], SHOAL_SEEDS: this.#addresses.join(',') };
  }

  /** As with a pulled cable, nothing is refused: what was sent to or from the node arrives late, after `heal`. */
  cut(node: TestNode): void {
    this.heal();
    let heal = (): void => {};
    const healed = new Promise<void>((resolve) => {
      heal = resolve;
    });
    this.#cut = { address: this.#addresses[this.#nodes.indexOf(node)], healed, heal };
  }

  /** Breaks every connection, so that what a cut holds back is lost. */
  dropConnections(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  heal(): void {
    this.#cut?.heal();
    this.#cut = undefined;
  }

  close(): void {
    for (const server of this.#servers) server.close();
    this.dropConnections();
    this.heal();
  }

  #track(socket: Socket): Socket {
    this.#sockets.add(socket);
    return socket
      .setNoDelay()
      .on('error', () => {})
      .on('close', () => this.#sockets.delete(socket));
  }

  #accept(dialler: Socket, index: number): void {
    // On loopback only the handshake tells who is calling.
    let head = Buffer.alloc(0);
    const readHead = (chunk: Buffer): void => {
      head = Buffer.concat([head, chunk]);
      const from = /^shoal-address: (.*)\r\n/im.exec(head.toString('latin1'));
      if (!from) return;
      dialler.off('data', readHead).pause().unshift(head);
      const ends = [decodeURIComponent(from[1]), this.#addresses[index]];
      const listener = this.#track(connect(this.#nodes[index].ports.peer, '127.0.0.1'));
      void this.#forward(dialler, listener, ends);
      void this.#forward(listener, dialler, ends);
    };
    this.#track(dialler).on('data', readHead);
  }

  async #forward(from: Socket, to: Socket, ends: string[]): Promise<void> {
    try {
      for await (const chunk of from) {
        if (this.delayMs > 0) await sleep(this.delayMs);
        if (this.#cut && ends.includes(this.#cut.address)) {
          this.chunksHeld++;
          await this.#cut.healed;
        }
        await new Promise((resolve) => to.write(chunk, resolve));
      }
      to.end();
    } catch {
      to.destroy();
    }
  }
}

/** A cluster whose peer traffic all goes through `links`, for the length of one function. */
export async function withLinks(
  options: Pick<ClusterOptions, 'env'> & { size: number },
  use: (cluster: Cluster, links: Links) => Promise<void>,
): Promise<void> {
  const links = new Links();
  try {
    await links.listen(options.size);
    const nodeEnv = (index: number, nodes: readonly TestNode[]): Env => links.envOf(index, nodes);
    await withCluster({ ...options, nodeEnv }, (cluster) => use(cluster, links));
  } finally {
    links.close();
  }
}
