// Steps that scripted schedules share.

import type { Message } from './wires.js';
import type { SimNode, World } from './world.js';

export const MANY_PARTITIONS = { partitionCount: 32, ringPointsPerNode: 16 };
export const KEYS = Array.from({ length: 200 }, (_, index) => `key-${index}`);

/** Gives the function that lifts the rule. */
export function delay(world: World, delayMs: number, matches: (message: Message) => unknown): () => void {
  return world.wires.add((message) => (matches(message) ? delayMs : undefined));
}

export function lose(world: World, matches: (message: Message) => unknown): () => void {
  return delay(world, Infinity, matches);
}

const CONTROL_METHODS = new Set(['ping', 'view', 'vote', 'grant', 'grant.missed', 'near']);

/** Reads, writes, rounds, marks and repair, whatever their names on the wire. */
export const isData = ({ method }: Message): boolean => !CONTROL_METHODS.has(method);

export function stopBackgroundRepair(world: World): () => void {
  return lose(world, ({ method }) => method === 'digests');
}

/** Runs the step while no read or write reaches `absent`, which goes on answering pings. */
export async function behindTheBackOf<Result>(
  world: World,
  absent: SimNode,
  step: () => Promise<Result>,
): Promise<Result> {
  const lift = lose(world, ({ method, to }) => method === 'values' && to === absent.address);
  const result = await world.finish(step());
  await world.run(5);
  lift();
  return result;
}

/** Writes `key:label` under every key, and fails unless all are acknowledged. */
export async function writeAll(world: World, through: SimNode, label: string, keys = KEYS): Promise<void> {
  const acknowledged = await world.finish(Promise.all(keys.map((key) => through.write(key, `${key}:${label}`))));
  if (acknowledged.includes(false)) throw new Error(`a write through ${through.id} failed`);
  await world.run(5);
}

/** The labels that the keys read as, each once. */
export async function readAll(world: World, through: SimNode, keys = KEYS): Promise<string[]> {
  const values = await world.finish(Promise.all(keys.map((key) => through.read(key))));
  return [...new Set(values.map((value) => value?.split(':').at(-1) ?? 'miss'))].sort();
}

/** Reads and overwrites keys through the given nodes until `stop`, which tells how that went. */
export function startLoad(world: World, nodes: () => SimNode[]) {
  const tally = { requests: 0, errors: 0, misses: 0, slowestMs: 0 };
  const pending: Promise<void>[] = [];
  let isStopped = false;
  const request = async (): Promise<void> => {
    const [node, key, startedAt] = [world.chance.pick(nodes()), world.chance.pick(KEYS), world.now];
    const result = ++tally.requests % 3 ? await node.read(key) : await node.write(key, `${key}:${world.now}`);
    if (result === false || result === 'unavailable') tally.errors++;
    if (result === undefined) tally.misses++;
    tally.slowestMs = Math.max(tally.slowestMs, world.now - startedAt);
  };
  const next = (): void => {
    if (isStopped) return;
    pending.push(request());
    world.agenda.after(world.chance.between(0, 6), next);
  };
  next();
  return {
    async stop(): Promise<typeof tally> {
      isStopped = true;
      await world.finish(Promise.all(pending));
      return tally;
    },
  };
}

export function memberIds(node: SimNode): string[] {
  return node.core.topology.members().map(({ id }) => id);
}
