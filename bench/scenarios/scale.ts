import { PARTITION_COUNT } from '../../src/base/ids.js';
import { RING_POINTS_PER_NODE } from '../../src/cluster/ring.js';
import { messagesSent } from '../../test/sim/cache-aside.js';
import { World } from '../../test/sim/world.js';
import type { Scenario } from '../scenario.js';

const SIZES = [3, 16, 64];
const KEY_COUNT = 2000;
const IDLE_SECONDS = 10;
const SHAPE = { partitionCount: PARTITION_COUNT, ringPointsPerNode: RING_POINTS_PER_NODE };

export const scale: Scenario = {
  name: 'scale',
  about: 'What an idle cluster sends, and how long it takes to let one more node in. Simulated.',
  onlyByName: true,
  async run(bench) {
    const keys = Array.from({ length: KEY_COUNT }, (_, at) => `key-${at}`);
    for (const size of SIZES) {
      const world = await World.formed({ size, shape: SHAPE });
      await world.finish(Promise.all(keys.map((key, at) => world.nodes[at % size].write(key, key))));
      await world.run(3000);

      const sentBefore = messagesSent(world);
      await world.run(IDLE_SECONDS * 1000);
      const perNodeSecond = (messagesSent(world) - sentBefore) / size / IDLE_SECONDS;

      const joinedAt = world.now;
      const [joiner] = world.add();
      await world.settle();
      const seconds = (world.now - joinedAt) / 1000;

      const values = await world.finish(Promise.all(keys.map((key) => joiner.read(key))));
      if (keys.some((key, at) => values[at] !== key)) throw new Error(`a join to ${size} nodes lost a value`);
      bench.report(
        `${size} nodes`,
        `${perNodeSecond.toFixed(1)} requests a node and second   a join settles in ${seconds.toFixed(2)} s`,
      );
    }
  },
};
