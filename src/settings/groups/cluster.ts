import { hostname } from 'node:os';
import { seedList } from '../address.js';
import { duration, integer, label } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

export const cluster = {
  title: 'Cluster',
  settings: {
    nodeId: {
      name: 'NODE_ID',
      argument: 'name',
      help: 'Names this node, and decides which keys it holds. Unique in the cluster; keep it across restarts.',
      parse: label,
      default: hostname,
      defaultHelp: 'the host name',
    },
    seeds: {
      name: 'SEEDS',
      argument: 'list',
      help: 'Peer addresses to form or join a cluster with, as `host:port` or `id@host:port`, between commas. A name may resolve to many nodes.',
      parse: seedList,
      default: '',
      defaultHelp: 'none',
    },
    replication: {
      name: 'REPLICATION',
      argument: 'count',
      help: 'Copies of each entry. A running cluster moves to the number that all its nodes name. Three outlast the loss of one node.',
      parse: integer(1, 9),
      default: '3',
    },
    clusterName: {
      name: 'CLUSTER_NAME',
      argument: 'name',
      help: 'A peer with another name is refused.',
      parse: label,
      default: 'shoal',
    },
    zone: {
      name: 'ZONE',
      argument: 'name',
      help: 'The rack or availability zone of this node. Copies spread over zones.',
      parse: label,
    },
    deadAfterMs: {
      name: 'DEAD_AFTER',
      argument: 'duration',
      help: 'How long a member may be silent before others take its share. Shorter restores copies sooner; longer moves less data for a brief outage.',
      parse: duration('1s', '24h'),
      default: '10s',
    },
  },
} satisfies SettingGroup;
