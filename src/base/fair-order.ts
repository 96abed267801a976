/**
 * Interleaves the groups, so that cutting the list costs the largest group first. Each of `groupings` divides the groups
 * of the one before it. Within a group the order stays.
 */
export function inFairOrder<Item>(items: readonly Item[], groupings: readonly ((item: Item) => string)[]): Item[] {
  const [groupOf, ...finer] = groupings;
  if (groupOf === undefined) return [...items];
  const groups = new Map<string, Item[]>();
  for (const item of items) {
    const name = groupOf(item);
    const group = groups.get(name);
    if (group) group.push(item);
    else groups.set(name, [item]);
  }
  const byRank: Item[][] = [];
  for (const group of groups.values()) {
    for (const [rank, item] of inFairOrder(group, finer).entries()) {
      byRank[rank] ??= [];
      byRank[rank].push(item);
    }
  }
  return byRank.flat();
}
