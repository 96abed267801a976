import type { DevNode } from './dev-nodes.js';

/** What `shoal dev` prints once its nodes are ready. */
export function bannerOf(nodes: readonly DevNode[], needsToken: boolean): string {
  const curl = needsToken ? 'curl -H "Authorization: Bearer $SHOAL_TOKEN"' : 'curl';
  return [
    '',
    'shoal is ready: three nodes, and any of them answers for any key.',
    '',
    ...nodes.map((node) => `  ${node.id}  ${node.apiUrl}  management ${node.mgmtUrl}  pid ${node.child.pid}`),
    '',
    `Open the console: ${nodes[0].mgmtUrl}/`,
    '',
    ...(needsToken ? ['The commands below need a token that the nodes accept:', '  export SHOAL_TOKEN=...', ''] : []),
    'Write through one node and read through another:',
    `  ${curl} -X PUT --data hello ${nodes[0].apiUrl}/v1/cache/greeting`,
    `  ${curl} ${nodes[1].apiUrl}/v1/cache/greeting`,
    '',
    `Point a Redis client at any of ${nodes.map((node) => node.respUrl).join(', ')}:`,
    `  redis-cli -u ${nodes[2].respUrl}${needsToken ? ' -a "$SHOAL_TOKEN"' : ''} get greeting`,
    '',
    'Use the shoal command on it:',
    `  export SHOAL_URL=${nodes[0].apiUrl} SHOAL_MGMT_URL=${nodes[0].mgmtUrl}`,
    '  shoal status',
    '',
    "Use it as turbo's remote cache:",
    `  export TURBO_API=${nodes[0].apiUrl} TURBO_TOKEN=${needsToken ? '"$SHOAL_TOKEN"' : 'dev'} TURBO_TEAM=dev`,
    '',
    'Ctrl-C stops all three.',
  ].join('\n');
}
