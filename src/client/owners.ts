// Which URL is which node, and which keys it owns. All of it is a hint: any node answers for any key.
//
// A URL is asked only just after it has answered a call. So there is no timer, an idle client sends nothing, and a node
// that is down is left to the transport. A URL of which nothing is known counts as an owner of every key: it keeps its
// share of the calls, and those calls are what gets it asked.
import querystring from 'node:querystring';
import { nowMs } from './clock.js';
import type { Answer, Endpoint } from './endpoint.js';
import { PartitionTable } from './partition-table.js';

const ASK_EVERY_MS = 5000;
/** For an older node, or a token without the read scope. */
const REFUSED_ASK_EVERY_MS = 300_000;
/** A URL that answers as another node than before may be a load balancer's. It is believed after this many equal answers. */
const DOUBTED_ANSWERS = 6;

interface Knowledge {
  askAtMs: number;
  nodeId: string | undefined;
  doubts: number;
  /** By group of the table. Undefined if it takes every key. */
  owns: boolean[] | undefined;
}

export class Owners {
  private readonly known = new Map<Endpoint, Knowledge>();
  private table: PartitionTable | undefined;
  private etag: string | undefined;

  constructor(
    endpoints: readonly Endpoint[],
    private readonly attemptMs: number,
  ) {
    // With one URL there is nothing to choose, and so nothing to ask.
    if (endpoints.length === 1) return;
    for (const endpoint of endpoints) {
      this.known.set(endpoint, { askAtMs: 0, nodeId: undefined, doubts: 0, owns: undefined });
    }
  }

  takesEveryKey(endpoint: Endpoint): boolean {
    return this.known.get(endpoint)?.owns === undefined;
  }

  /** The first owner among `choices`, going round from `start`. If there is none, the one at `start`. */
  choose(key: string, choices: readonly Endpoint[], start: number): Endpoint {
    if (this.table === undefined || this.takesEveryKey(choices[start])) return choices[start];
    const group = this.table.groupOf(key);
    for (let step = 0; step < choices.length; step++) {
      const endpoint = choices[(start + step) % choices.length];
      if (this.known.get(endpoint)?.owns?.[group] !== false) return endpoint;
    }
    return choices[start];
  }

  /** Notes that the endpoint has served a call, and asks it in the background if that is due. */
  served(endpoint: Endpoint): void {
    const knowledge = this.known.get(endpoint);
    if (knowledge && knowledge.askAtMs <= nowMs()) void this.ask(endpoint, knowledge);
  }

  private async ask(endpoint: Endpoint, knowledge: Knowledge): Promise<void> {
    knowledge.askAtMs = Number.POSITIVE_INFINITY;
    const { etag, attemptMs } = this;
    const headers: Record<string, string> = etag === undefined ? {} : { 'if-none-match': etag };
    // `waitMs` keeps it off the sockets of ordinary calls, which would otherwise have to open another.
    const request = { method: 'GET', path: '/v1/partitions', headers, waitMs: attemptMs };
    const result = await endpoint.send(request, { connectMs: attemptMs, silenceMs: attemptMs }, true).result;
    const isRefused = 'status' in result && result.status < 500 && !this.learn(knowledge, result);
    knowledge.askAtMs = nowMs() + (isRefused ? REFUSED_ASK_EVERY_MS : ASK_EVERY_MS);
  }

  /** False if the answer is neither a table nor word that ours still holds. */
  private learn(knowledge: Knowledge, { status, headers, body }: Answer): boolean {
    const table = status === 200 ? PartitionTable.parse(body) : undefined;
    const name = table || status === 304 ? headers['x-cache-node'] : undefined;
    const nodeId = typeof name === 'string' ? querystring.unescape(name) : undefined;
    if (knowledge.nodeId !== undefined && knowledge.nodeId !== nodeId) knowledge.doubts = DOUBTED_ANSWERS;
    else if (knowledge.doubts > 0) knowledge.doubts--;
    knowledge.nodeId = nodeId;
    if (table) {
      this.table = table;
      this.etag = headers.etag;
    }
    for (const each of table ? this.known.values() : [knowledge]) each.owns = this.shareOf(each);
    return nodeId !== undefined;
  }

  private shareOf({ nodeId, doubts }: Knowledge): boolean[] | undefined {
    const owns = nodeId === undefined || doubts > 0 ? undefined : this.table?.groupsWith(nodeId);
    return owns?.includes(false) ? owns : undefined;
  }
}
