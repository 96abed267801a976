import Router from '@koa/router';
import type { Authenticator } from '../auth/types.js';
import type { History } from '../cluster/history/history.js';
import { PLACES_PER_POINT, RING_POINTS_PER_NODE } from '../cluster/ring.js';
import type { MemberState, Topology } from '../cluster/types.js';
import { guard, identityOf } from '../net/http/guard.js';
import { integerOf } from '../protocols/rest/parameters.js';
import { reportHistory } from './history.js';
import type { Stats } from './stats/types.js';
import { withOwnTeams } from './teams.js';

/** Each node's entries in `GET /cluster/ring`. */
export const VIRTUAL_NODES = RING_POINTS_PER_NODE * PLACES_PER_POINT;

/** HyperCache's monitor refuses a state that it does not know, so ours goes beside it as `phase`. */
const HYPERCACHE_STATES: Record<MemberState, string> = {
  alive: 'alive',
  joining: 'alive',
  draining: 'draining',
  suspect: 'suspect',
  dead: 'dead',
};

export interface MembersReport {
  replication: number;
  virtualNodes: number;
  members: {
    ID: string;
    Address: string;
    State: string;
    Incarnation: number;
    phase: MemberState;
    zone: string;
    partitions: number;
  }[];
}

export function describeMembers(topology: Topology): MembersReport {
  return {
    replication: topology.replication,
    virtualNodes: VIRTUAL_NODES,
    members: topology.members().map((member) => ({
      ID: member.id,
      Address: member.address,
      State: HYPERCACHE_STATES[member.state],
      Incarnation: member.incarnation,
      phase: member.state,
      zone: member.zone,
      partitions: member.partitions,
    })),
  };
}

export function createClusterRouter(topology: Topology, stats: Stats, history: History, auth: Authenticator): Router {
  const router = new Router();
  router.get('/cluster/members', guard(auth, 'read'), (context) => {
    context.body = describeMembers(topology);
  });
  router.get('/cluster/stats', guard(auth, 'read'), async (context) => {
    context.set('Cache-Control', 'no-store');
    const identity = identityOf(context);
    context.body = withOwnTeams(identity, await stats.cluster(identity.tenant));
  });
  router.get('/cluster/history', guard(auth, 'read'), (context) => {
    context.set('Cache-Control', 'no-store');
    context.body = reportHistory(history, identityOf(context), integerOf(context.querystring, 'limit', 1));
  });
  return router;
}
