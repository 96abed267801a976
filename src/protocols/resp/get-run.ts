import type { IdList } from '../../base/id-list.js';
import { keepValue } from '../../kv/found.js';
import { isHash } from '../../kv/hash.js';
import { decodeMetadata, hasTags } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import type { Hit, ReadSink } from '../../kv/types.js';
import { failureOf, WRONG_TYPE } from './failures.js';
import { Encoded, type Reply } from './reply.js';
import { type Batch, Request } from './request.js';
import type { Session } from './session.js';
import type { Encoder } from './wire/encoder.js';

export interface RunHost {
  owe(request: Request): void;
  wake(): void;
  /** There is no memory for this value now. */
  park(request: Request, keyspace: Keyspace, key: string, bytes: number): void;
  onRunEnd(): void;
}

const holdsHash = ({ meta }: Hit): boolean => hasTags(meta) && isHash(decodeMetadata(meta).tags);

/**
 * GETs that came one after the other, on a connection that is changing nothing. As long as this node's own copies
 * answer them in order, each value goes straight into the reply. Only the rest become requests of their own.
 */
export class GetRun implements ReadSink {
  private answered = 0;
  private isDirect = true;
  /** By index. */
  private rest: Request[] | undefined;

  constructor(
    private readonly host: RunHost,
    private readonly session: Session,
    private readonly encoder: Encoder,
    private readonly batch: Batch,
    private readonly keyspace: Keyspace,
    private readonly keys: IdList,
  ) {}

  start(): void {
    const { keys, host, session } = this;
    session.services.values.readMany(keys, 'get', 'quorum', this);
    this.isDirect = false;
    if (this.answered > 0) {
      const request = new Request(this.batch, 'get', session.protocol);
      request.reply = new Encoded(this.encoder.take());
      request.count = this.answered;
      host.owe(request);
    }
    for (let index = this.answered; index < keys.length; index++) host.owe(this.requestAt(index));
  }

  wants(_index: number, hit: Hit): boolean {
    return !holdsHash(hit) && this.batch.ticket.tryHoldValue(hit.size);
  }

  hit(index: number, hit: Hit): void {
    if (holdsHash(hit)) this.answer(index, WRONG_TYPE.failure);
    else if (!hit.bytes) this.host.park(this.requestAt(index), this.keyspace, this.keys.key(index), hit.size);
    else if (this.takesTurn(index)) this.encoder.copy(hit.bytes, hit.at, hit.size);
    else this.answer(index, keepValue(hit));
  }

  miss(index: number): void {
    if (this.takesTurn(index)) this.encoder.add(null, this.session.protocol);
    else this.answer(index, null);
  }

  fail(index: number, error: Error): void {
    this.answer(index, failureOf(error, this.session.services.log));
  }

  done(): void {
    this.host.onRunEnd();
  }

  private takesTurn(index: number): boolean {
    if (!this.isDirect || index !== this.answered) return false;
    this.answered++;
    return true;
  }

  private answer(index: number, reply: Reply): void {
    this.requestAt(index).reply = reply;
    this.host.wake();
  }

  private requestAt(index: number): Request {
    this.rest ??= new Array(this.keys.length);
    this.rest[index] ??= new Request(this.batch, 'get', this.session.protocol);
    return this.rest[index];
  }
}
