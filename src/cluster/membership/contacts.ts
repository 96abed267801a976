import type { Runtime } from '../../base/runtime.js';
import { CallError, type Network } from '../network.js';
import { leaseMsFor, SUSPECT_MS, TICK_MS } from '../timing.js';
import type { Member } from '../types.js';
import type { Status } from './status.js';

const CONTACTS_MAX = 2048;
/** An address that is neither a member's nor a seed is forgotten after this long without a word. */
const STRANGER_MS = 10_000;
/** Bounds the extra pings that refusals and news can set off. */
const PROBE_GAP_MS = 10;

export interface Contact {
  readonly address: string;
  /** The newest status that it sent. */
  status: Status | undefined;
  /** Optimistic until the first ping fails. */
  reachable: boolean;
  /** When the oldest ping that it has not answered went out. */
  silentSinceMs: number | undefined;
  pingedAtMs: number;
  /** When the last ping that it answered went out. */
  answeredPingAtMs: number;
  wantedAtMs: number;
  probePlanned: boolean;
}

export interface ContactEvents {
  status(): Status;
  /** `pingedAtMs` is given if the status answers a ping of ours, and so was made after that time. */
  heard(status: Status, previous: Status | undefined, pingedAtMs: number | undefined): void;
  reachabilityChanged(): void;
}

/** Failure detection: pings addresses, and keeps what each last said. Only a round trip makes a peer reachable. */
export class Contacts {
  readonly pings = { answered: 0, failed: 0 };
  private readonly byAddress = new Map<string, Contact>();
  private tickedAtMs: number;
  private stopped = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly network: Network,
    private readonly events: ContactEvents,
  ) {
    this.tickedAtMs = runtime.nowMs();
    network.handle<Status>('ping', (status) => this.onPing(status));
  }

  get size(): number {
    return this.byAddress.size;
  }

  at(address: string): Contact | undefined {
    return this.byAddress.get(address);
  }

  /** Adds the address, or keeps it for another `STRANGER_MS`. Undefined if the list is full. */
  want(address: string): Contact | undefined {
    let contact = this.byAddress.get(address);
    if (!contact) {
      if (this.byAddress.size >= CONTACTS_MAX) return undefined;
      contact = {
        address,
        status: undefined,
        reachable: true,
        silentSinceMs: undefined,
        pingedAtMs: -Infinity,
        answeredPingAtMs: -Infinity,
        wantedAtMs: 0,
        probePlanned: false,
      };
      this.byAddress.set(address, contact);
    }
    contact.wantedAtMs = this.runtime.nowMs();
    return contact;
  }

  isReachable(member: Member): boolean {
    const contact = this.byAddress.get(member.address);
    if (!contact) return true;
    return contact.reachable && (!contact.status || contact.status.member.incarnation === member.incarnation);
  }

  silentMs(member: Member): number {
    const silentSinceMs = this.byAddress.get(member.address)?.silentSinceMs;
    return silentSinceMs === undefined ? 0 : this.runtime.nowMs() - silentSinceMs;
  }

  /** What the nodes that answer at their own advertised address last said. */
  peers(): Status[] {
    const statuses: Status[] = [];
    for (const { address, reachable, status } of this.byAddress.values()) {
      if (reachable && status?.member.address === address) statuses.push(status);
    }
    return statuses;
  }

  tick(intervalMsOf: (contact: Contact) => number): void {
    const nowMs = this.runtime.nowMs();
    // Time that this node spent paused is not held against the others.
    const pausedMs = Math.max(0, nowMs - this.tickedAtMs - 2 * TICK_MS);
    this.tickedAtMs = nowMs;
    for (const contact of this.byAddress.values()) {
      contact.wantedAtMs += pausedMs;
      if (nowMs - contact.wantedAtMs > STRANGER_MS) {
        this.byAddress.delete(contact.address);
        continue;
      }
      if (contact.silentSinceMs !== undefined) {
        contact.silentSinceMs = Math.min(nowMs, contact.silentSinceMs + pausedMs);
        if (nowMs - contact.silentSinceMs >= SUSPECT_MS) this.setReachable(contact, false);
      }
      if (nowMs - contact.pingedAtMs > intervalMsOf(contact) - TICK_MS / 2) this.ping(contact);
    }
  }

  /** Pings without waiting for the next tick. */
  probe(address: string): void {
    const contact = this.want(address);
    if (!contact || contact.probePlanned) return;
    contact.probePlanned = true;
    this.runtime.after(Math.max(0, contact.pingedAtMs + PROBE_GAP_MS - this.runtime.nowMs()), () => {
      contact.probePlanned = false;
      this.ping(contact);
    });
  }

  stop(): void {
    this.stopped = true;
  }

  private ping(contact: Contact): void {
    if (this.stopped) return;
    const pingedAtMs = this.runtime.nowMs();
    contact.pingedAtMs = pingedAtMs;
    contact.silentSinceMs ??= pingedAtMs;
    const call = { timeoutMs: leaseMsFor(this.size), urgent: true };
    this.network.call<Status>(contact.address, 'ping', this.events.status(), call).then(
      (status) => this.onAnswer(contact, status, pingedAtMs),
      (error: unknown) => {
        this.pings.failed++;
        const refused = error instanceof CallError && error.reason === 'unreachable';
        if (refused && pingedAtMs >= contact.answeredPingAtMs) this.setReachable(contact, false);
      },
    );
  }

  private onAnswer(contact: Contact, status: Status, pingedAtMs: number): void {
    this.pings.answered++;
    if (this.stopped || pingedAtMs < contact.answeredPingAtMs) return;
    const previous = contact.status;
    const isSameRun = previous?.member.incarnation === status.member.incarnation;
    if (!isSameRun || status.sequence > previous.sequence) contact.status = status;
    contact.answeredPingAtMs = pingedAtMs;
    contact.silentSinceMs = undefined;
    this.setReachable(contact, true);
    // A seed may be another name for a node; members are dialled by the address that they advertise.
    if (status.member.address !== contact.address) this.want(status.member.address);
    this.events.heard(status, previous, pingedAtMs);
  }

  private onPing(status: Status): Status {
    const contact = this.want(status.member.address);
    const previous = contact?.status;
    // A ping may be old, from a run that has ended since. Only an answer to our own says who is there now.
    const isKnown = previous?.member.incarnation === status.member.incarnation;
    if (!isKnown || !contact?.reachable) this.probeBack(contact);
    if (contact && isKnown && status.sequence > previous.sequence) {
      contact.status = status;
      this.events.heard(status, previous, undefined);
    }
    return this.events.status();
  }

  /** Two nodes that each fail to recognise the other must not set each other off without end. */
  private probeBack(contact: Contact | undefined): void {
    if (contact && this.runtime.nowMs() - contact.pingedAtMs > 5 * PROBE_GAP_MS) this.probe(contact.address);
  }

  private setReachable(contact: Contact, reachable: boolean): void {
    if (contact.reachable === reachable) return;
    contact.reachable = reachable;
    this.events.reachabilityChanged();
  }
}
