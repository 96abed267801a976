// Stand-ins for what lies below the routes, for what a healthy cluster cannot be made to do on demand.
import type { Authenticator } from '../../src/auth/types.js';
import type { Log } from '../../src/base/log.js';
import { systemRuntime } from '../../src/base/runtime.js';
import type { Content, Found, ReplicatedValues } from '../../src/kv/types.js';
import { Admission, type AdmissionOptions } from '../../src/net/admission.js';
import type { Services } from '../../src/net/http/exchange.js';

export interface OneByOne {
  ownerIds: string[];
  read(id: string): Promise<Omit<Found, 'ownerIds'> | undefined>;
  write(id: string, content: Content): Promise<number>;
  update: ReplicatedValues['update'];
}

export function replicatedBy({ ownerIds, read, write, update }: OneByOne): ReplicatedValues {
  function forEach(indexes, sink, work) {
    const results = indexes.map((index) => work(index).catch((error) => sink.fail(index, error)));
    void Promise.all(results).then(() => sink.done());
  }
  return {
    readMany: (ids, indexes, _mode, _consistency, sink) =>
      forEach(indexes, sink, async (index) => {
        const found = await read(ids.id(index));
        if (!found) return sink.miss(index, undefined);
        const hit = { ...found, ownerIds, bytes: undefined, at: 0, isCopy: false };
        sink.hit(index, sink.wants(index, hit) ? { ...hit, bytes: found.value } : hit);
      }),
    writeMany: (ids, indexes, contents, _consistency, sink) =>
      forEach(indexes, sink, async (index) =>
        sink.written(index, await write(ids.id(index), contents[index]), ownerIds),
      ),
    head: (id) => read(id).then((found) => found && { ...found, ownerIds }),
    update,
  };
}

export function servicesOf(
  auth: Authenticator | undefined,
  log: Log,
  bodyBytesMax = 1 << 20,
  admission: Partial<AdmissionOptions> = {},
): Services {
  return { auth, log, bodyBytesMax, admission: new Admission(systemRuntime, { transitBytes: 2 ** 24, ...admission }) };
}
