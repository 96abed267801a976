import { UnavailableError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import { Draft } from '../../kv/atomic/draft.js';
import type { Entry } from '../../kv/atomic/updates.js';
import { NO_TAGS } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import type { KeyWrite } from '../../kv/service.js';
import type { WriteSink } from '../../kv/types.js';
import { asBytes, failureOf, outcomeUnknown } from './failures.js';
import { perform, type Work } from './plan.js';
import type { Failure, Reply } from './reply.js';
import type { Request } from './request.js';
import type { Services } from './services.js';

/** Stands for whatever the key holds, so that a put that deletes can be told from one that was refused. */
const UNWRITTEN: Entry = {
  revision: 0,
  origin: '',
  value: undefined,
  ttlMs: 0,
  isSameLife: false,
  tags: NO_TAGS,
  since: 0,
  isLease: false,
};

export const draftForPuts = (): Draft => new Draft(UNWRITTEN);

/** Undefined if every put on the draft was refused. */
export function writeOf(key: string, { state }: Draft): KeyWrite | undefined {
  if (state === UNWRITTEN) return undefined;
  return { key, value: state?.value ?? null, ttlMs: state?.ttlMs ?? 0, tags: state?.tags ?? NO_TAGS };
}

/** Unlike a round, a plain write that fails may have reached an owner. */
export function failureOfWrite(error: Error, log: Log): Failure {
  return error instanceof UnavailableError ? outcomeUnknown(asBytes(error.message)) : failureOf(error, log);
}

export const isPlainPut = ({ operations, combine }: Work): boolean => !combine && operations[0].access === 'put';

/** Plain writes on a connection that has nothing else under way. They need no queues unless more comes before they end. */
export class PutRun implements WriteSink {
  /** Until they are sent. */
  unsent: { request: Request; work: Work }[] | undefined = [];
  readonly writes: KeyWrite[] = [];
  private readonly requests: Request[] = [];
  private readonly replies: Reply[] = [];

  constructor(
    readonly keyspace: Keyspace,
    private readonly services: Services,
    public onEnd: () => void,
  ) {}

  send(): void {
    const { services, unsent } = this;
    if (!unsent) return;
    this.unsent = undefined;
    for (const { request, work } of unsent) {
      const draft = draftForPuts();
      const reply = perform(work.operations[0], draft, services);
      const write = writeOf(work.operations[0].key, draft);
      if (!write) {
        request.reply = reply;
        continue;
      }
      this.writes.push(write);
      this.requests.push(request);
      this.replies.push(reply);
    }
    services.values.writeMany(this.keyspace, this.writes, 'quorum', this);
  }

  written(index: number): void {
    this.requests[index].reply = this.replies[index];
  }

  fail(index: number, error: Error): void {
    this.requests[index].reply = failureOfWrite(error, this.services.log);
  }

  done(): void {
    this.onEnd();
  }
}
