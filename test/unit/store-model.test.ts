import assert from 'node:assert/strict';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { artifactId, partitionOf, tenantOf, valueId } from '../../src/base/ids.js';
import { createStore } from '../../src/store/store.js';
import type { Blob, BlobWriter, Stamp, Store } from '../../src/store/types.js';
import { StoreClock, use } from '../support/store-clock.js';

const PARTITIONS = 2;
const GHOST_MS = 50;
const ROOMY_BYTES = 8 << 20;
const KEYS = Array.from({ length: 48 }, (_, n) =>
  n < 40 ? `${'ké世😀'.slice(0, n % 4)}${n}` : `${n}`.padEnd(n * n - 1400, n % 2 ? 'x' : '界'),
);
const TENANTS = ['default', 't', 'é', '界', 'no-quota'];
const VALUE_IDS = KEYS.map((key, n) => valueId(TENANTS[n % 5], key));
const ARTIFACT_IDS = KEYS.map((key, n) => artifactId(TENANTS[n % 5], 'turbo', 'team', key));
const NOISE = Buffer.from(fc.sample(fc.nat(255), { seed: 1, numRuns: 12_000 }));

const step = fc.record({
  action: fc.constantFrom(
    ...['put', 'put', 'put', 'put', 'put', 'delete', 'touch', 'restart', 'forget', 'clear', 'advance', 'stall'],
    ...['upload', 'upload', 'publish', 'publish', 'discard', 'open', 'open', 'release', 'mark', 'forgetArtifact'],
    'quota',
  ),
  key: fc.nat(KEYS.length - 1),
  size: fc.oneof(fc.nat(120), fc.nat(600), fc.nat(9000), fc.constantFrom(0, 256, 512, 4096, 8192)),
  number: fc.nat(999),
  ttlMs: fc.oneof(fc.constant(Infinity), fc.nat(200)),
  metaBytes: fc.option(fc.oneof(fc.nat(20), fc.nat(600)), { freq: 2, nil: undefined }),
  flag: fc.boolean(),
});
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;

interface Expected {
  stamp: Stamp;
  bytes: Buffer | undefined;
}

const sameBytes = (a?: Uint8Array, b?: Uint8Array) => assert(a && b ? Buffer.compare(a, b) === 0 : a === b);

/** Applies each step to the store and to plain maps, and compares them. */
class Run {
  readonly clock = new StoreClock();
  readonly store: Store;
  readonly values = new Map<string, Expected>();
  readonly artifacts = new Map<string, Expected>();
  readonly bounds = new Map<string, number>();
  readonly ghostEndsMs = new Map<string, number>();
  readonly uploads: { id: string; writer: BlobWriter; bytes: Buffer }[] = [];
  readonly downloads: { blob: Blob; bytes: Buffer }[] = [];
  readonly quotas = new Map<string, number>();
  /** Tenants that have had a quota, and so may have lost entries in a roomy store. */
  readonly limited = new Set<string>();

  constructor(
    readonly maxBytes: number,
    readonly hasQuotas = false,
  ) {
    this.store = createStore({ runtime: this.clock, maxBytes, partitionCount: PARTITIONS, ghostMs: GHOST_MS });
  }

  async apply({ action, key, size, number, ttlMs, metaBytes, flag }: Step) {
    const { clock } = this;
    const { values, artifacts } = this.store;
    const [id, artifact] = [VALUE_IDS[key], ARTIFACT_IDS[(key % 8) * 6]];
    const bytes = NOISE.subarray(number, number + size);
    const meta = metaBytes === undefined ? undefined : NOISE.subarray(key, key + metaBytes);
    const stamp = { version: 2 ** 50 + number, origin: `node-${number % 5}`, deadlineMs: clock.timeMs + ttlMs, meta };

    const usedBytesBefore = this.store.stats().usedBytes;

    if (action === 'quota' && this.hasQuotas) this.setQuota(TENANTS[key % 4], number < 200 ? undefined : size * 4);
    if (action === 'put') this.put(id, stamp, bytes, flag);
    if (action === 'delete') this.put(id, stamp, undefined, flag);
    if (action === 'touch') flag ? use(values, id) : artifacts.touch(artifact);
    if (action === 'advance') clock.advance(number % 70);
    if (action === 'stall') clock.timeMs += number % 70;
    if (action === 'upload') await this.upload(artifact, bytes, flag ? size : number);
    if (action === 'discard') this.uploads.pop()?.writer.discard();
    if (action === 'release') this.downloads.shift()?.blob.release();
    if (action === 'restart' && values.get(id, -1)) {
      values.restartGhostTime(id);
      this.ghostEndsMs.set(id, clock.timeMs + GHOST_MS);
    }
    if (action === 'forget') {
      values.forget(id);
      const expected = this.values.get(id);
      if (expected) expected.bytes = undefined;
    }
    if (action === 'clear' && flag) {
      values.clear(key % PARTITIONS);
      for (const cleared of VALUE_IDS.filter((other) => partitionOf(other, PARTITIONS) === key % PARTITIONS)) {
        this.values.delete(cleared);
        this.ghostEndsMs.delete(cleared);
      }
    }
    if (action === 'publish') {
      for (const upload of this.uploads.splice(0, 1)) {
        upload.writer.publish(stamp);
        this.artifacts.set(upload.id, { stamp, bytes: upload.bytes });
        if (!meta && ttlMs > 0 && !this.limited.has(tenantOf(upload.id)))
          assert(artifacts.get(upload.id)?.live, 'a published artifact is missing');
        if (artifacts.get(upload.id)?.version !== stamp.version) artifacts.forget(upload.id);
      }
    }
    if (action === 'open') {
      const blob = artifacts.open(artifact);
      assert.equal(blob !== undefined, artifacts.get(artifact)?.live === true);
      if (blob) this.downloads.push({ blob, bytes: this.artifacts.get(artifact)?.bytes as Buffer });
    }
    if (action === 'mark') {
      artifacts.putTombstone(artifact, stamp);
      if (ttlMs > 0) assert.equal(artifacts.get(artifact)?.version, stamp.version, 'a mark was dropped');
      this.artifacts.set(artifact, { stamp, bytes: undefined });
    }
    if (action === 'forgetArtifact') {
      artifacts.forget(artifact);
      this.artifacts.delete(artifact);
    }
    this.check(number);
    const { usedBytes, tenants } = this.store.stats();
    if (action !== 'mark') assert(usedBytes <= Math.max(this.maxBytes, usedBytesBefore), 'the budget was exceeded');
    assert.deepEqual(new Map([...tenants].map(([tenant, usage]) => [tenant, usage.maxBytes])), this.quotas);
    if (action !== 'advance') return;
    for (const [tenant, usage] of tenants) {
      const isUploading = this.uploads.some((upload) => tenantOf(upload.id) === tenant);
      assert(isUploading || usage.usedBytes <= usage.maxBytes, 'a quota was exceeded');
      assert(usage.usedBytes >= this.liveBytes(tenant), 'an entry escaped its quota');
    }
  }

  setQuota(tenant: string, bytes: number | undefined) {
    if (bytes === undefined) this.quotas.delete(tenant);
    else this.quotas.set(tenant, bytes);
    this.limited.add(tenant);
    this.store.setQuotas(this.quotas);
  }

  liveBytes(tenant: string) {
    const { values, artifacts } = this.store;
    return [...VALUE_IDS, ...ARTIFACT_IDS]
      .filter((id) => tenantOf(id) === tenant)
      .reduce((sum, id) => sum + ((values.get(id, -1) ?? artifacts.get(id))?.size ?? 0), 0);
  }

  keepsAll(id: string) {
    return this.maxBytes === ROOMY_BYTES && !this.limited.has(tenantOf(id));
  }

  put(id: string, stamp: Stamp, bytes: Buffer | undefined, accepted: boolean) {
    const held = this.store.values.get(id, -1);
    if (!this.store.values.put(id, stamp, bytes, accepted)) return assert(!held && this.maxBytes !== ROOMY_BYTES);
    assert.equal(this.store.values.get(id, -1)?.version, stamp.version);
    this.values.set(id, { stamp, bytes });
    this.bounds.set(id, stamp.version);
    if (accepted) this.ghostEndsMs.set(id, this.clock.timeMs + GHOST_MS);
  }

  async upload(id: string, bytes: Buffer, reservedBytes: number) {
    const impatience = new AbortController();
    const reservation = this.store.artifacts.reserve(id, reservedBytes, impatience.signal);
    // An upload under a quota passes through two lines.
    await Promise.resolve();
    impatience.abort();
    const writer = await reservation.catch(() => assert(!this.keepsAll(id)));
    if (!writer) return;
    const taken: Buffer[] = [];
    for (const part of [bytes.subarray(0, 77), bytes.subarray(77, 3000), bytes.subarray(3000)]) {
      if (writer.write(part)) taken.push(part);
      else assert(bytes.length > reservedBytes || this.limited.has(tenantOf(id)));
    }
    this.uploads.push({ id, writer, bytes: Buffer.concat(taken) });
  }

  check(number: number) {
    const { store, clock } = this;
    for (const id of VALUE_IDS) {
      const record = store.values.get(id, Infinity);
      const expected = this.values.get(id);
      const bound = record?.version ?? store.values.floor(id);
      assert(bound >= (this.bounds.get(id) ?? 0), 'a bound fell');
      if (expected && !record) assert(bound > expected.stamp.version, 'a record left no trace in the floor');
      this.bounds.set(id, bound);
      if (clock.timeMs < (this.ghostEndsMs.get(id) ?? 0)) assert(record, 'a ghost went early');
      const mayLive = expected?.bytes !== undefined && expected.stamp.deadlineMs > clock.timeMs;
      if (this.keepsAll(id)) assert.equal(record?.live ?? false, mayLive);
      else if (expected && mayLive && !record?.live) assert(store.values.evictedUpTo(id) >= expected.stamp.version);
      if (record) assert.deepEqual([record.version, record.origin], [expected?.stamp.version, expected?.stamp.origin]);
      if (!record?.live) continue;
      assert(mayLive);
      sameBytes(record.value, expected?.bytes);
      sameBytes(record.meta, expected?.stamp.meta);
    }
    for (const id of ARTIFACT_IDS) {
      const record = store.artifacts.get(id);
      const expected = this.artifacts.get(id);
      if (this.keepsAll(id))
        assert.equal(record !== undefined, expected !== undefined && expected.stamp.deadlineMs > clock.timeMs);
      if (!record) continue;
      assert.deepEqual([record.version, record.live], [expected?.stamp.version, expected?.bytes !== undefined]);
      sameBytes(record.meta, expected?.stamp.meta);
    }
    for (const { blob, bytes } of this.downloads) {
      sameBytes(Buffer.concat(blob.slices(0, blob.size)), bytes);
      sameBytes(Buffer.concat(blob.slices(number, number * 5)), bytes.subarray(number, number * 5));
    }
  }

  /** A store that is given only what this one holds now must have the same digests. */
  async checkSummaries() {
    this.clock.advance(1);
    const { values, artifacts } = this.store;
    const twin = new Run(ROOMY_BYTES).store;
    for (const id of VALUE_IDS) {
      const record = values.get(id, -1);
      if (record?.live) twin.values.put(id, record, NOISE.subarray(0, 1), false);
    }
    for (const id of ARTIFACT_IDS) {
      const record = artifacts.get(id);
      if (record?.live) (await twin.artifacts.reserve(id, 0)).publish(record);
      else if (record) twin.artifacts.putTombstone(id, record);
    }
    for (const [kind, ids] of [['values', VALUE_IDS] as const, ['artifacts', ARTIFACT_IDS] as const]) {
      for (let partition = 0; partition < PARTITIONS; partition++) {
        const held = ids.flatMap((id) => {
          const record = partitionOf(id, PARTITIONS) === partition && this.store[kind].get(id, -1);
          return record ? [[id, record.version, record.live, record.size].join()] : [];
        });
        const scanned: string[] = [];
        this.store[kind].scan(partition, (...row) => scanned.push(row.slice(0, 4).join()));
        assert.deepEqual(scanned.sort(), held.sort());
        assert.equal(this.store[kind].count(partition), held.length);
        assert.equal(this.store[kind].digest(partition), twin[kind].digest(partition));
      }
    }
  }

  checkNothingLeaks() {
    for (const id of VALUE_IDS) this.store.values.forget(id);
    for (const id of ARTIFACT_IDS) this.store.artifacts.forget(id);
    for (const { blob } of this.downloads) blob.release();
    for (const { writer } of this.uploads) writer.discard();
    this.clock.advance(1000);
    expect(this.store.stats()).toMatchObject({ usedBytes: 0, values: 0, artifacts: 0, ghosts: 0 });
    for (const { usedBytes } of this.store.stats().tenants.values()) expect(usedBytes).toBe(0);
    expect(this.clock.timers.size).toBe(0);
  }
}

test.each([
  ...[2048, 8192, 32_768, ROOMY_BYTES].map((maxBytes) => ({ maxBytes, hasQuotas: false })),
  ...[8192, 32_768, ROOMY_BYTES].map((maxBytes) => ({ maxBytes, hasQuotas: true })),
])(
  'a store of $maxBytes bytes agrees with a plain map (quotas: $hasQuotas)',
  { timeout: 120_000 },
  async ({ maxBytes, hasQuotas }) => {
    let evicted = 0;
    const property = fc.asyncProperty(fc.array(step, { maxLength: 400, size: 'max' }), async (steps) => {
      const run = new Run(maxBytes, hasQuotas);
      for (const next of steps) await run.apply(next);
      await run.checkSummaries();
      run.checkNothingLeaks();
      evicted += run.store.stats().removals.evicted;
    });
    await fc.assert(property, { seed: 2, numRuns: 30 });
    expect(evicted > 0).toBe(hasQuotas || maxBytes !== ROOMY_BYTES);
  },
);
