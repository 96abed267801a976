import type { TestNode } from './cluster.js';

/** The sum, over the nodes, of a metric's series that have all these labels. */
export async function metricSum(
  nodes: readonly TestNode[],
  name: string,
  labels: Record<string, string> = {},
): Promise<number> {
  const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
  const pages = await Promise.all(nodes.map((node) => node.management('/metrics')));
  return pages
    .flatMap(({ text }) => text.split('\n'))
    .filter((line) => line.split(/[{ ]/, 1)[0] === name && wanted.every((label) => line.includes(label)))
    .reduce((sum, line) => sum + Number(line.slice(line.lastIndexOf(' '))), 0);
}
