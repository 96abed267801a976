import { nowMs } from './clock.js';
import type { Answer, Breakdown, Endpoint, Request } from './endpoint.js';
import { Owners } from './owners.js';

const PROBE_EVERY_MS = 1000;
/** Changes nothing, but is refused by a draining node, and its answer tells the node's clock. */
const PROBE: Request = {
  method: 'POST',
  path: '/v1/cache/batch/delete',
  headers: { accept: 'application/msgpack' },
  body: '{}',
};

/** Spreads calls over the nodes that work, each key to an owner where one is known. */
export class Balancer {
  /** The nodes that failed, and when to probe each. They get calls again once a probe is answered, or if all have failed. */
  private readonly probeAtMs = new Map<Endpoint, number>();
  private readonly owners: Owners;
  private rotation: number;

  constructor(
    private readonly endpoints: readonly Endpoint[],
    private readonly attemptMs: number,
  ) {
    this.owners = new Owners(endpoints, attemptMs);
    this.rotation = Math.floor(Math.random() * endpoints.length);
  }

  get hasAllFailed(): boolean {
    return this.probeAtMs.size === this.endpoints.length;
  }

  /** Where a call for this key should go now. Without a key, it is the next node in turn. */
  choose(key?: string): Endpoint {
    const choices = this.choices();
    const start = this.rotation++ % choices.length;
    return key === undefined ? choices[start] : this.owners.choose(key, choices, start);
  }

  /**
   * Sorts calls by where they should go now, keeping their order. The node whose turn it is takes all that it owns, the
   * next all that it owns of the rest, and so on, which makes few parts and puts the calls for one key in the same one.
   */
  divide<T extends { key: string }>(calls: T[]): Iterable<[Endpoint, T[]]> {
    const choices = this.choices();
    const start = this.rotation++ % choices.length;
    if (this.owners.takesEveryKey(choices[start])) return [[choices[start], calls]];
    const parts = new Map<Endpoint, T[]>();
    for (const call of calls) {
      const endpoint = this.owners.choose(call.key, choices, start);
      const part = parts.get(endpoint);
      if (part) part.push(call);
      else parts.set(endpoint, [call]);
    }
    return parts;
  }

  /** It has answered, if only with a refusal. */
  noteUp(endpoint: Endpoint): void {
    this.probeAtMs.delete(endpoint);
  }

  noteServed(endpoint: Endpoint): void {
    this.owners.served(endpoint);
  }

  noteDown(endpoint: Endpoint): void {
    this.probeAtMs.set(endpoint, nowMs() + PROBE_EVERY_MS);
  }

  /** Sets the node aside, and probes it at once. */
  suspect(endpoint: Endpoint): void {
    if (!this.probeAtMs.has(endpoint)) void this.revive(endpoint);
  }

  /** Sets the node aside, and leaves the probe to the next call. */
  suspectLater(endpoint: Endpoint): void {
    if (!this.probeAtMs.has(endpoint)) this.probeAtMs.set(endpoint, 0);
  }

  probe(endpoint: Endpoint, request = PROBE): Promise<Answer | Breakdown> {
    return endpoint.send(request, { connectMs: this.attemptMs, silenceMs: this.attemptMs }, true).result;
  }

  private choices(): readonly Endpoint[] {
    const { endpoints, probeAtMs } = this;
    for (const [endpoint, atMs] of probeAtMs) if (atMs <= nowMs()) void this.revive(endpoint);
    const working = probeAtMs.size === 0 ? endpoints : endpoints.filter((endpoint) => !probeAtMs.has(endpoint));
    return working.length > 0 ? working : endpoints;
  }

  private async revive(endpoint: Endpoint): Promise<void> {
    this.probeAtMs.set(endpoint, Number.POSITIVE_INFINITY);
    const result = await this.probe(endpoint);
    if ('status' in result && result.status < 500) this.noteUp(endpoint);
    else this.noteDown(endpoint);
  }
}
