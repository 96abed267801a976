import { UnavailableError } from '../../base/errors.js';
import { partitionOf } from '../../base/ids.js';
import type { Network } from '../../cluster/network.js';
import type { Member } from '../../cluster/types.js';
import { decodeMetadata } from '../../kv/metadata.js';
import type { Keyspace } from '../../kv/rules.js';
import { idOf } from '../../kv/service.js';
import type { Core } from '../../kv/types.js';
import { HttpError } from '../../net/http/errors.js';
import type { Drain, DrainReport } from '../drain.js';
import type { Copy } from './types.js';

const COPY_METHOD = 'console.copy';
const DRAIN_METHOD = 'console.drain';
const CALL_TIMEOUT_MS = 2000;

type Held = Pick<Copy, 'holds' | 'version' | 'origin'>;

/** What the console asks of single members, this one or another. */
export class Members {
  constructor(
    private readonly core: Core,
    private readonly network: Network,
    private readonly ownDrain: Drain,
  ) {
    network.handle(COPY_METHOD, ({ id }: { id: string }) => this.heldHere(id));
    network.handle(DRAIN_METHOD, ({ nodeId }: { nodeId: string }) => this.drainHere(nodeId));
  }

  /** What each owner's own store holds. Unlike a read, it repairs nothing. */
  async copies(keyspace: Keyspace, key: string): Promise<Copy[]> {
    const id = idOf(keyspace, key);
    const { members, ownerMask } = this.core.topology.route(partitionOf(id, this.core.store.partitionCount));
    return Promise.all(
      members.map(async (member, index) => {
        const held = await this.ask(member, COPY_METHOD, { id }, () => this.heldHere(id)).catch(
          (): Held => ({ holds: 'unreachable' }),
        );
        return { node: member.id, ...held, incoming: ((ownerMask >> index) & 1) === 0 };
      }),
    );
  }

  async drain(nodeId: string): Promise<DrainReport> {
    const member = this.core.topology.members().find(({ id }) => id === nodeId);
    if (member === undefined) throw new HttpError(404, 'NOT_FOUND', `${nodeId} is not a member of this cluster`);
    return this.ask(member, DRAIN_METHOD, { nodeId }, () => this.drainHere(nodeId)).catch(() => {
      throw new UnavailableError(`${nodeId} did not answer, so its drain may not have begun`);
    });
  }

  private async ask<Reply>(member: Member, method: string, request: object, here: () => Reply): Promise<Reply> {
    const { topology } = this.core;
    if (member.id === topology.self.id) return here();
    if (!topology.isReachable(member)) throw new UnavailableError(`${member.id} does not answer`);
    return this.network.call(member.address, method, request, { timeoutMs: CALL_TIMEOUT_MS });
  }

  private heldHere(id: string): Held {
    const record = this.core.store.values.get(id, -1);
    if (record === undefined) return { holds: 'nothing' };
    const isValue = record.live && !this.core.isHidden(id, record.version, record.meta);
    // After a round, the version that callers see is not the record's own.
    const version = decodeMetadata(record.meta).agreed?.revision || record.version;
    return { holds: isValue ? 'value' : 'removed', version, origin: record.origin };
  }

  private drainHere(nodeId: string): DrainReport {
    // An address can pass to another node, and a drain cannot be undone.
    if (nodeId !== this.core.topology.self.id) throw new Error(`asked to drain ${nodeId}, which is another node`);
    void this.ownDrain.begin();
    return this.ownDrain.report();
  }
}
