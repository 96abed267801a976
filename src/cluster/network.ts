/** The peer protocol of the first release. Its nodes must never be sent what came later. */
export const FIRST_RELEASE_PROTOCOL = 1;

/** Why a call has no reply. Whatever the reason, the request may or may not have been carried out. */
export type CallFailure =
  /** No connection could be made, or it broke. */
  | 'unreachable'
  | 'timeout'
  /** Too much is already waiting for this peer. */
  | 'overloaded'
  /** The peer's handler threw, or it has none. */
  | 'failed';

export class CallError extends Error {
  constructor(
    readonly reason: CallFailure,
    message: string = reason,
  ) {
    super(message);
  }
}

export interface CallOptions {
  timeoutMs: number;
  /** The request or its reply may be large, and must not hold up small calls. */
  bulk?: boolean;
  /** It keeps the cluster together, and must never queue behind data. */
  urgent?: boolean;
}

/**
 * Calls between nodes, by advertised address. Bodies are plain data: null, booleans, numbers, strings, bytes, arrays
 * and objects with fixed field names. `undefined` arrives as null. Calls may be lost, late or out of order.
 * Bytes in a request are copied before `call` returns, and those in a reply as soon as the handler gives it.
 */
export interface Network {
  /** Rejects with a `CallError` only. A node can call its own address. */
  call<Reply>(address: string, method: string, request: unknown, options: CallOptions): Promise<Reply>;
  /** The peer protocol that the two nodes have agreed on; 1 until they have. */
  protocolOf(address: string): number;
  handle<Request>(method: string, handler: (request: Request) => unknown): void;
}
