import { rm } from 'node:fs/promises';
import { eventually, type TestNode } from '../support/cluster.js';
import type { Links } from '../support/links.js';

export interface Scene {
  node: TestNode;
  links: Links;
  /** Waits for as long as the fault is to last. */
  hold(): Promise<void>;
  /** Ends the node on purpose. */
  end(how: 'kill' | 'terminate'): Promise<void>;
}

let replacements = 0;

/** Each ends with its node running again. */
export const FAULTS: Record<string, (scene: Scene) => Promise<void>> = {
  async SIGKILL({ node, hold, end }) {
    await end('kill');
    await hold();
    node.start();
  },
  async SIGSTOP({ node, hold }) {
    node.pause();
    await hold();
    node.resume();
  },
  async SIGTERM({ node, hold, end }) {
    await end('terminate');
    await hold();
    node.start();
  },
  async replace({ node, hold, end }) {
    await node.management('/drain', { method: 'POST' });
    const outcome = await eventually(async () => (await node.management('/drain')).json.outcome || false);
    if (outcome !== 'left') console.log(`The drain of ${node.id} ended as "${outcome}".`);
    await end('terminate');
    await rm(node.env.SHOAL_DISK_PATH as string, { recursive: true });
    await hold();
    node.start({ SHOAL_NODE_ID: `${node.id}-new-${++replacements}` });
  },
  async cut({ node, links, hold }) {
    links.cut(node);
    await hold();
    links.heal();
  },
};
