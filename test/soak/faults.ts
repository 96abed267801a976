import { rm } from 'node:fs/promises';
import { ignore } from '../../src/base/runtime.js';
import { eventually, type TestNode } from '../support/cluster.js';
import type { Links } from '../support/links.js';
import { connectIoredis, send } from './callers.js';
import type { FaultName, Findings } from './totals.js';
import { isStopped } from './usage.js';

/** Long enough for a node to notice that it was paused. */
const PAUSE_MS_MIN = 2000;

export interface Scene {
  node: TestNode;
  links: Links;
  findings: Findings;
  /** Waits for as long as the fault is to last. */
  hold(leastMs?: number): Promise<void>;
  /** Ends the node on purpose. */
  end(how: 'kill' | 'terminate'): Promise<void>;
}

let serial = 0;

/** Each ends with its node running again, and may give a check for when the cluster has healed. */
export const FAULTS: Record<FaultName, (scene: Scene) => Promise<(() => Promise<void>) | undefined>> = {
  async SIGKILL({ node, hold, end }) {
    await end('kill');
    await hold();
    node.start();
  },
  async SIGSTOP({ node, hold, findings }) {
    const [impatient, key] = [connectIoredis(node), `abandoned-${++serial}`];
    await eventually(() => impatient.status === 'ready');
    node.pause();
    await eventually(() => isStopped(node));
    impatient.incr(key).catch(ignore);
    impatient.disconnect();
    await hold(PAUSE_MS_MIN);
    node.resume();
    return async () => {
      const { status } = await send(node, 'GET', `/v1/cache/${key}`);
      if (status !== 404) findings.fail(`a node that woke ran a command whose client had left: ${node.id}`);
      findings.totals.add('abandoned commands');
    };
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
    for (const path of [node.env.SHOAL_DISK_PATH, node.env.SHOAL_SNAPSHOT_PATH]) {
      await rm(path as string, { recursive: true });
    }
    await hold();
    node.start({ SHOAL_NODE_ID: `${node.id}-new-${++serial}` });
  },
  async cut({ node, links, hold }) {
    links.cut(node);
    await hold();
    links.heal();
  },
};
