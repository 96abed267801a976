import { CallError, type CallFailure, type Network } from '../../src/cluster/network.js';
import { PROTOCOL_MAX } from '../../src/net/peer/handshake.js';
import type { Agenda } from './agenda.js';
import type { Chance } from './chance.js';
import type { SimProcess } from './process.js';

export interface Message {
  from: string;
  to: string;
  method: string;
  isReply: boolean;
  isBulk: boolean;
  /** Also on a reply: the request that it answers. */
  request: unknown;
}

/** Gives a message's extra delay, Infinity to lose it, or undefined to leave it alone. */
export type Rule = (message: Message) => number | undefined;

interface Endpoint {
  process: SimProcess;
  handlers: Map<string, (request: never) => unknown>;
}

const FAILURES = Object.fromEntries(
  (['unreachable', 'timeout', 'failed'] as const).map((reason) => [reason, new CallError(reason)]),
) as Record<CallFailure, CallError>;

/** The first release knows of no grants. */
function asFirstRelease(request: unknown): unknown {
  return request instanceof Object && 'isGrantor' in request ? { ...request, isGrantor: undefined } : request;
}

/** The network between simulated processes. Each message has its own delay, so they overtake each other. */
export class Wires {
  lossRate = 0;
  /** The share of messages that take up to `stragglerMs` longer. */
  stragglerRate = 0;
  stragglerMs = 0;
  /** False for a host that vanishes without refusing connections. */
  deadHostsRefuse = true;
  readonly rules = new Set<Rule>();
  /** The addresses that speak only peer protocol 1. */
  readonly firstRelease = new Set<string>();
  /** Requests, by method. */
  readonly sent = new Map<string, number>();
  private readonly endpoints = new Map<string, Endpoint>();

  constructor(
    private readonly agenda: Agenda,
    private readonly chance: Chance,
  ) {}

  /** Gives the function that lifts the rule. */
  add(rule: Rule): () => void {
    this.rules.add(rule);
    return () => void this.rules.delete(rule);
  }

  heal(): void {
    this.rules.clear();
    this.lossRate = this.stragglerRate = 0;
  }

  attach(address: string, process: SimProcess): Network {
    const endpoint: Endpoint = { process, handlers: new Map() };
    this.endpoints.set(address, endpoint);
    return {
      protocolOf: (to) => (this.firstRelease.has(address) || this.firstRelease.has(to) ? 1 : PROTOCOL_MAX),
      handle: (method, handler) => void endpoint.handlers.set(method, handler),
      call: (to, method, body, { timeoutMs, bulk: isBulk = false }) =>
        new Promise((resolve, reject) => {
          const request = this.firstRelease.has(address) ? asFirstRelease(body) : body;
          this.sent.set(method, (this.sent.get(method) ?? 0) + 1);
          const cancelTimeout = process.after(timeoutMs, () => reject(FAILURES.timeout));
          const answer = (settle: () => void): void =>
            this.carry({ from: to, to: address, method, isReply: true, isBulk, request }, () =>
              process.wake(() => {
                cancelTimeout();
                settle();
              }),
            );
          this.carry({ from: address, to, method, isReply: false, isBulk, request }, () => {
            const target = this.endpoints.get(to);
            if (!target?.process.alive) {
              if (this.deadHostsRefuse) answer(() => reject(FAILURES.unreachable));
              return;
            }
            target.process.wake(() => {
              const send = (reply: unknown): void => answer(() => resolve((reply ?? null) as never));
              const reply = target.handlers.get(method)?.(request as never);
              if (reply instanceof Promise) reply.then(send, () => answer(() => reject(FAILURES.failed)));
              else send(reply);
            });
          });
        }),
    };
  }

  private carry(message: Message, arrive: () => void): void {
    const delayMs = this.delayOf(message);
    if (delayMs < Infinity) this.agenda.after(delayMs, arrive);
  }

  /** Infinity if it is lost. */
  delayOf(message: Message): number {
    const { chance } = this;
    let delayMs = 0.02;
    if (message.from !== message.to) {
      if (this.lossRate > 0 && chance.odds(this.lossRate)) return Infinity;
      delayMs = chance.between(0.1, 1);
      if (this.stragglerRate > 0 && chance.odds(this.stragglerRate)) delayMs += chance.next() ** 2 * this.stragglerMs;
      for (const rule of this.rules) delayMs += rule(message) ?? 0;
    }
    return delayMs;
  }
}
