// Each node's `recorder.ts` counts by tenant, samples requests (`sketch.ts`) and follows a sample of the keys
// (`key-sample.ts`). For a report, each member adds a survey of its store (`member.ts`), and `merge.ts` sums them up.

import { Limiter } from '../../base/limiter.js';
import { ignore, type Runtime } from '../../base/runtime.js';
import type { Network } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import { accessFault, check, narrowerPrefix, prefixFault } from '../rules.js';
import type { Core } from '../types.js';
import { answer, type MemberReply, type MemberRequest } from './member.js';
import { merge } from './merge.js';
import { Recorder } from './recorder.js';
import {
  INSIGHTS_PROTOCOL,
  type InsightsOptions,
  type InsightsQuery,
  type InsightsReport,
  type TenantCounts,
} from './types.js';

/** Fields may be added within one version. */
const METHOD = 'insights.1';
const ANSWER_MS = 3000;
const SURVEYS = { capacity: 1, waitersMax: 16 };
const REPORTS = { capacity: 2, waitersMax: 32 };

/** What is in the cache, and how it is used. Make it before the core starts. */
export class Insights {
  private readonly recorder: Recorder;
  private readonly surveys: Limiter;
  private readonly reports: Limiter;

  constructor(
    private readonly core: Core,
    private readonly network: Network,
    private readonly runtime: Runtime,
    options: InsightsOptions,
  ) {
    this.recorder = new Recorder(core, network, runtime, options);
    this.surveys = new Limiter(runtime, SURVEYS);
    this.reports = new Limiter(runtime, REPORTS);
    network.handle<MemberRequest>(METHOD, (request) => this.answer(request));
  }

  /**
   * For the whole cluster, as far as it answers, and only for the keys under the caller's `keyPrefix`. Rejects with
   * `InvalidError`, `ForbiddenError`, or `RefusedError` if too many wait.
   */
  async report(asked: InsightsQuery, keyPrefix?: string): Promise<InsightsReport> {
    if (asked.prefix !== '') check(prefixFault(asked.prefix));
    const prefix = narrowerPrefix(asked.prefix, keyPrefix);
    if (prefix === undefined) throw accessFault({ keyPrefix }, asked.prefix);
    const query = { ...asked, prefix };
    const permit = await this.reports.take(1, query.tenant);
    try {
      return await this.gather(query);
    } finally {
      permit.release();
    }
  }

  /** This node's own. */
  tenants(): readonly TenantCounts[] {
    return this.recorder.tenants.all();
  }

  stop(): void {
    this.recorder.stop();
  }

  private async gather(query: InsightsQuery): Promise<InsightsReport> {
    const { topology, store } = this.core;
    const { self } = topology;
    const peers = topology.members().filter(({ id }) => id !== self.id);
    const canAnswer = (peer: Member): boolean =>
      topology.isReachable(peer) && this.network.protocolOf(peer.address) >= INSIGHTS_PROTOCOL;
    let answers = await this.askAll([self, ...peers.filter(canAnswer)], query);
    // Other owners count the partitions of one that has just fallen silent.
    if (answers.some(({ reply }) => !reply)) {
      answers = await this.askAll(
        answers.flatMap(({ member, reply }) => (reply ? [member] : [])),
        query,
      );
    }
    const hasAnswered = ({ id }: Member): boolean => answers.some(({ member, reply }) => reply && member.id === id);
    return merge({
      query,
      replies: answers.flatMap(({ reply }) => reply ?? []),
      partialNodes: peers.filter((peer) => !hasAnswered(peer)).map(({ id }) => id),
      node: self.id,
      store: store.stats(),
      partitionCount: store.partitionCount,
    });
  }

  /** Each partition is counted by the first of its owners among `members`, which begin with this node. */
  private askAll(members: Member[], query: InsightsQuery): Promise<{ member: Member; reply: MemberReply | null }[]> {
    const { topology, store } = this.core;
    const shares = new Map(members.map(({ incarnation }): [number, number[]] => [incarnation, []]));
    for (let partition = 0; partition < store.partitionCount; partition++) {
      const counter = topology.route(partition).members.find(({ incarnation }) => shares.has(incarnation));
      if (counter) shares.get(counter.incarnation)?.push(partition);
    }
    const options = { timeoutMs: ANSWER_MS, bulk: true };
    return Promise.all(
      members.map(async (member, at) => {
        const partitions = shares.get(member.incarnation) as number[];
        const request = { ...query, database: query.database ?? null, prefix: `\0${query.prefix}`, partitions };
        if (at === 0) return { member, reply: await this.answer(request) };
        const reply = await this.network.call<MemberReply>(member.address, METHOD, request, options).catch(ignore);
        return { member, reply: reply ?? null };
      }),
    );
  }

  /** The prefix comes after a NUL, since msgpackr may drop a byte-order mark at the start of a text. */
  private async answer(request: MemberRequest): Promise<MemberReply> {
    const permit = await this.surveys.take(1, request.tenant);
    try {
      return await answer(this.core, this.runtime, this.recorder, { ...request, prefix: request.prefix.slice(1) });
    } finally {
      permit.release();
    }
  }
}
