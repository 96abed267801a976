// The messages repeat those of src/kv/near/messages.ts, which explains them. The simulator holds the two together.

export interface ClientMessage {
  heard?: number;
  release?: string[];
  used?: string[];
  offer?: [number: number, copies: [key: string, version: number, origin: string][]];
  ask?: boolean;
  leave?: boolean;
}

export interface Share {
  node: string;
  prefix: string;
  partitions: string;
}

export interface NodeMessage {
  share?: Share;
  drop?: string[] | 'all';
  notice?: number;
  held?: [number: number, ttlsMs: number[]];
  grant?: number;
}

/** Time and chance, so that the simulator can supply its own. */
export interface Runtime {
  /** Monotonic. */
  nowMs(): number;
  wallMs(): number;
  /** It keeps no process alive. */
  after(delayMs: number, action: () => void): unknown;
  soon(action: () => void): void;
  random(): number;
}

export interface Socket {
  send(message: ClientMessage): void;
  close(): void;
}

/** Neither is called before the dial has returned. */
export interface SocketEvents {
  onMessage(message: NodeMessage): void;
  /** `isRefused`: whatever answered will not let such a connection through. */
  onClose(isRefused: boolean): void;
}

export type Dial = (events: SocketEvents) => Socket;

/** What a read gave. */
export interface Copy<Value> {
  key: string;
  version: number;
  origin: string;
  value: Value;
  /** What it takes to keep. */
  bytes: number;
}
