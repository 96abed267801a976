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

const BYTE_FIELDS = ['bytes', 'pieces'];
/** No rule about artifacts sets in for a message that is quicker than this. */
const LATE_MS = 40;
/** A look-up that is overdue marks its peer as slow until it ends, which it does within this time. */
const LOOK_UP_MS_MAX = 3500;
const AFTERMATH_MS = 500;

const linkOf = (a: string, b: string): string => (a < b ? `${a} ${b}` : `${b} ${a}`);

/** The first release knows of no grants. */
function asFirstRelease(request: unknown): unknown {
  return request instanceof Object && 'isGrantor' in request ? { ...request, isGrantor: undefined } : request;
}

/** As a real network does. Only artifacts travel in buffers that are used again. */
function withOwnBytes(method: string, body: unknown): unknown {
  if (!method.startsWith('artifact.') || !(body instanceof Object)) return body;
  if (body instanceof Uint8Array) return Buffer.from(body);
  if (Array.isArray(body)) return body.map((part) => withOwnBytes(method, part));
  const copy = { ...body };
  for (const name of BYTE_FIELDS) if (copy[name]) copy[name] = withOwnBytes(method, copy[name]);
  return copy;
}

/** The caller's end of a call. Nearly all are answered at once, so a timer is started only if it may be needed. */
class Call {
  readonly timesOutAt: number;
  private cancelTimer: (() => void) | undefined;

  constructor(
    private readonly caller: SimProcess,
    timeoutMs: number,
    private readonly resolve: (reply: never) => void,
    private readonly reject: (error: CallError) => void,
  ) {
    this.timesOutAt = caller.timeAfter(timeoutMs);
  }

  startTimer(): void {
    this.cancelTimer ??= this.caller.at(this.timesOutAt, () => this.reject(FAILURES.timeout));
  }

  end(reply: unknown): void {
    if (this.caller.isRunning) {
      this.cancelTimer?.();
      if (reply instanceof CallError) this.reject(reply);
      else this.resolve(reply as never);
    } else if (this.caller.alive) {
      this.startTimer();
      this.caller.wake(() => this.end(reply));
    }
  }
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
  private readonly troubles = new Map<string, number>();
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

  /** Until when artifacts may do without the link between two nodes, since a ping or one of their calls was late. */
  troubledUntil(a: string, b: string): number {
    return this.troubles.get(linkOf(a, b)) ?? -Infinity;
  }

  attach(address: string, process: SimProcess): Network {
    const endpoint: Endpoint = { process, handlers: new Map() };
    this.endpoints.set(address, endpoint);
    return {
      protocolOf: (to) => (this.firstRelease.has(address) || this.firstRelease.has(to) ? 1 : PROTOCOL_MAX),
      handle: (method, handler) => void endpoint.handlers.set(method, handler),
      call: (to, method, body, { timeoutMs, bulk: isBulk = false }) =>
        new Promise((resolve, reject) => {
          const request = withOwnBytes(method, this.firstRelease.has(address) ? asFirstRelease(body) : body);
          this.sent.set(method, (this.sent.get(method) ?? 0) + 1);
          const call = new Call(process, timeoutMs, resolve, reject);
          const message = { from: address, to, method, isReply: false, isBulk, request };
          this.carry(message, call, () => this.serve(message, call));
        }),
    };
  }

  private serve(message: Message, call: Call): void {
    const target = this.endpoints.get(message.to);
    if (!target?.process.isRunning) call.startTimer();
    if (target?.process.alive) target.process.wake(() => this.handle(target, message, call));
    else {
      this.noteTrouble(message, Infinity);
      if (this.deadHostsRefuse) this.answer(message, call, FAILURES.unreachable);
    }
  }

  private handle({ handlers }: Endpoint, message: Message, call: Call): void {
    const reply = handlers.get(message.method)?.(message.request as never);
    if (reply instanceof Promise) {
      call.startTimer();
      reply.then(
        (late) => this.answer(message, call, late),
        () => this.answer(message, call, FAILURES.failed),
      );
    } else this.answer(message, call, reply);
  }

  private answer({ from, to, method, isBulk, request }: Message, call: Call, reply: unknown): void {
    const sent = reply instanceof CallError ? reply : withOwnBytes(method, reply ?? null);
    this.carry({ from: to, to: from, method, isReply: true, isBulk, request }, call, () => call.end(sent));
  }

  private carry(message: Message, call: Call, arrive: () => void): void {
    const delayMs = this.delayOf(message);
    if (delayMs > LATE_MS) this.noteTrouble(message, delayMs);
    if (this.agenda.now + delayMs >= call.timesOutAt) call.startTimer();
    if (delayMs < Infinity) this.agenda.after(delayMs, arrive);
  }

  private noteTrouble({ from, to, method }: Message, delayMs: number): void {
    if (method !== 'ping' && !method.startsWith('artifact')) return;
    const lastsMs = AFTERMATH_MS + (method === 'artifact.stat' ? Math.min(delayMs, LOOK_UP_MS_MAX) : 0);
    this.troubles.set(linkOf(from, to), Math.max(this.troubledUntil(from, to), this.agenda.now + lastsMs));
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
