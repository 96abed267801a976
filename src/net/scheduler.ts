/**
 * How many connections may start requests in one turn of the event loop. With more, their objects would live long
 * enough to reach V8's old generation, which only a full collection frees.
 */
export const TAKERS_PER_TURN = 64;
/** Bounds how long a stream of new connections holds requests up. */
export const ACCEPTING_TURNS_MAX = 32;

export interface Scheduled {
  /** It is in line to take requests. */
  isTaker: boolean;
  /** It is in line to send replies. */
  isSender?: boolean;
  takeRequests(): void;
  /** True if it may now be able to take more requests. */
  sendReplies(nowMs: number): boolean;
}

/**
 * Puts off connections' work to the end of the turn, and then runs all requests, and after them all replies. Code that
 * runs back to back stays in the processor's caches, which a system call between requests would disturb. Replies that
 * leave together also wake a client, or a proxy, once instead of many times.
 */
export class Scheduler {
  private readonly takers: Scheduled[] = [];
  private senders: Scheduled[] = [];
  /** The first so many senders were there before this turn's requests. */
  private answeredCount = 0;
  private isPlanned = false;
  private hasAccepted = false;
  private acceptingTurns = 0;

  /** It has requests to take, and then perhaps replies to send. */
  add(connection: Scheduled): void {
    if (connection.isTaker) return;
    connection.isTaker = true;
    this.takers.push(connection);
    this.plan();
  }

  addSender(connection: Scheduled): void {
    if (connection.isSender) return;
    connection.isSender = true;
    this.senders.push(connection);
    this.plan();
  }

  /** libuv accepts only one connection in each turn, so long turns would starve new clients. Work waits for them. */
  onAccepted(): void {
    this.hasAccepted = true;
  }

  private plan(): void {
    if (this.isPlanned) return;
    this.isPlanned = true;
    setImmediate(this.run);
  }

  private readonly run = (): void => {
    this.acceptingTurns = this.hasAccepted && this.acceptingTurns < ACCEPTING_TURNS_MAX ? this.acceptingTurns + 1 : 0;
    this.hasAccepted = false;
    if (this.acceptingTurns === 0) this.take();
    else this.endTurn();
  };

  private take(): void {
    this.answeredCount = this.senders.length;
    for (const connection of this.takers.splice(0, TAKERS_PER_TURN)) {
      connection.isTaker = false;
      this.addSender(connection);
      connection.takeRequests();
    }
    // Reads and writes that were gathered meanwhile run first, so that their replies can leave in this turn.
    queueMicrotask(this.send);
  }

  private readonly send = (): void => {
    const { senders } = this;
    this.senders = [];
    const nowMs = performance.now();
    for (let at = 0; at < senders.length; at++) {
      const connection = senders[at];
      connection.isSender = false;
      if (!connection.sendReplies(nowMs)) continue;
      // If pipelined requests went ahead of the line, it would starve, and every connection would come to have one in
      // flight. A connection that has only just had its turn does not queue again, or stuck ones would circle for ever.
      if (at < this.answeredCount && this.takers.length > 0) this.add(connection);
      else connection.takeRequests();
    }
    this.endTurn();
  };

  private endTurn(): void {
    this.isPlanned = false;
    if (this.takers.length + this.senders.length > 0) this.plan();
  }
}
