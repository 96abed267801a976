import { GRANT_MS } from '../../src/kv/limits.js';
import { isData, lose } from './script.js';
import type { Message } from './wires.js';
import type { SimNode, World } from './world.js';

const NODES_MAX = 7;
/** The longest that `stopAll` takes to signal every node. */
export const STOP_GAP_MS_MAX = 4000;
const ARTIFACT_METHODS = ['stat', 'store', 'admit', 'write', 'publish', 'open', 'read', 'list', 'end', 'lock', 'adopt'];
const DELAYED_METHODS = ['values', 'values', 'values', 'view', 'vote', 'values.list', 'grant', 'grant.missed'];

type Fault = (world: World, victim: SimNode) => void;

/** Mostly shorter than a lease, and sometimes long enough to be thrown out. */
const spellMs = ({ chance }: World): number =>
  chance.odds(0.6) ? chance.between(20, 2500) : chance.between(2500, 9000);

/** Some end before a grant does, and some just after. */
const blinkMs = ({ chance }: World): number => chance.between(0.1, 2.5) * GRANT_MS;

function groupAround(world: World, victim: SimNode): SimNode[] {
  return world.nodes.filter((node) => node === victim || world.chance.odds(0.25));
}

function forASpell(world: World, lift: () => void): void {
  world.agenda.after(spellMs(world), lift);
}

/** Pings pass, so nobody is suspected, while one kind of message is late or lost. */
function delayOne(world: World, { address }: SimNode, method: string): void {
  const delayMs = world.chance.pick([Infinity, GRANT_MS, 300, 1900, 4000]);
  world.note(`${method} to and from ${address} takes up to ${delayMs} ms`);
  const lift = world.wires.add((message) =>
    message.method === method && (message.to === address || message.from === address) && world.chance.odds(0.7)
      ? delayMs * world.chance.between(0.01, 1)
      : undefined,
  );
  forASpell(world, lift);
}

export const delayArtifacts: Fault = (world, victim) =>
  delayOne(
    world,
    victim,
    world.chance.pick([...ARTIFACT_METHODS.map((name) => `artifact.${name}`), 'artifacts.purge']),
  );

export const FAULTS: Record<string, Fault> = {
  partition(world, victim) {
    forASpell(world, world.isolate(...groupAround(world, victim)));
  },
  oneWayPartition(world, victim) {
    const group = groupAround(world, victim);
    const rest = world.nodes.filter((node) => !group.includes(node) && world.chance.odds(0.8));
    forASpell(world, world.chance.odds(0.5) ? world.cutOneWay(group, rest) : world.cutOneWay(rest, group));
  },
  selectiveDelay: (world, victim) => delayOne(world, victim, world.chance.pick(DELAYED_METHODS)),
  weather({ wires, chance }) {
    wires.lossRate = chance.pick([0, 0, 0.02, 0.1, 0.25]);
    wires.stragglerRate = chance.pick([0, 0.05, 0.3]);
    wires.stragglerMs = chance.pick([30, 300, 3000]);
  },
  pause(world, victim) {
    victim.pause(spellMs(world));
  },
  crash(world, victim) {
    victim.crash();
    const address = world.chance.odds(0.25) ? `${victim.id}@${Math.round(world.now)}` : victim.address;
    world.agenda.after(world.chance.odds(0.5) ? 10 : spellMs(world), () => {
      if (!victim.process.alive) victim.start(address);
    });
  },
  clockJump(world, victim) {
    victim.process.wallSkewMs = world.chance.between(-1, 1) * world.chance.pick([20, 2000, 3_600_000]);
  },
  join(world) {
    if (world.active.length < NODES_MAX) world.add(1, { zone: world.chance.pick(['', 'a', 'b']) });
  },
  /** As if all nodes had been restarted with another setting, which takes longer than a run. */
  newReplication(world) {
    if (world.chance.odds(0.7)) return;
    const replication = world.chance.pick([1, 2, 3, 5]);
    world.note(`every node now names ${replication} copies`);
    world.options.replication = replication;
    for (const { core } of world.nodes) core.topology.options.replication = replication;
  },
  drain(world, victim) {
    if (world.active.length > 1) void victim.drainAndStop();
  },
};

/** For a world with snapshots. Most stops are clean, and the other faults fall among them. */
export function stopAll(world: World): void {
  const { chance, agenda } = world;
  const gapMs = chance.pick([0, 0, 300, STOP_GAP_MS_MAX]);
  const downMs = chance.pick([10, 1000, 4000]);
  const nodes = world.active.filter((node) => node.process.alive);
  const stop = async (node: SimNode): Promise<void> => {
    const { process, folder } = node;
    if (!process.alive) return;
    if (chance.odds(0.05)) node.crash();
    else await node.terminate();
    if (chance.odds(0.1)) folder?.[chance.pick(['damage', 'cut'] as const)](chance.next());
  };
  world.note('all nodes stop', { gapMs, downMs });
  for (const node of nodes) {
    const { process } = node;
    const start = (): void => {
      if (!node.process.alive && !node.retired) node.start();
    };
    agenda.after(gapMs * chance.next(), () => {
      if (node.process !== process) return;
      // A latecomer finds that the others have gone on without it.
      void stop(node).then(() => agenda.after(downMs + gapMs + (chance.odds(0.15) ? 5000 : 0), start));
    });
  }
}

/** Faults about as long as a grant. Nobody is suspected, so local reads go on around them. */
export const BLINKS: Record<string, Fault> = {
  pause(world, victim) {
    victim.pause(blinkMs(world));
  },
  cut(world, victim) {
    const others = world.nodes.filter((node) => node !== victim && world.chance.odds(0.6));
    const lift = world.chance.odds(0.7) ? world.cutOneWay(others, [victim]) : world.cutOneWay([victim], others);
    world.agenda.after(blinkMs(world), lift);
  },
  /** Changes come late or never, while grants still do. */
  fallBehind(world, { address }) {
    const { chance } = world;
    const delayMs = chance.pick([Infinity, GRANT_MS, 2 * GRANT_MS, 1900]);
    const losesNotices = chance.odds(0.5);
    const grantDelayMs = chance.pick([0, 0.9 * GRANT_MS]);
    world.note(`${address} falls behind`, { delayMs: `${delayMs}`, losesNotices, grantDelayMs });
    const lift = world.wires.add((message) => {
      if (message.to !== address) return undefined;
      if (message.method === 'grant.missed') return losesNotices ? Infinity : undefined;
      if (message.method === 'grant') return message.isReply ? grantDelayMs * chance.next() : undefined;
      return isData(message) ? delayMs * chance.between(0.01, 1) : undefined;
    });
    world.agenda.after(blinkMs(world), lift);
  },
  /** A node joins, slowly, while the victim hears of neither the new view nor any change. */
  joinUnseen(world, { address }) {
    const { chance, agenda } = world;
    if (world.active.length >= NODES_MAX - 1 || chance.odds(0.85)) return;
    const isKeptFromVictim = (m: Message) => m.to === address && m.method !== 'ping' && !m.method.startsWith('grant');
    const votesFromMs = chance.pick([0, 600]);
    agenda.after(votesFromMs + 2 * blinkMs(world), lose(world, isKeptFromVictim));
    agenda.after(
      votesFromMs,
      lose(world, ({ method }) => method === 'vote'),
    );
    forASpell(
      world,
      lose(world, ({ method }) => method === 'values.list'),
    );
    world.add();
  },
};
