// Real cores, routes and a listener in this process, so that a test can look inside while it sends real requests.

import { vi } from 'vitest';
import { type Runtime, systemRuntime } from '../../src/base/runtime.js';
import type { Network } from '../../src/cluster/network.js';
import { SETTLE_MS, TICK_MS } from '../../src/cluster/timing.js';
import { createCore } from '../../src/kv/core.js';
import { HEDGE_MS } from '../../src/kv/limits.js';
import { Values } from '../../src/kv/service.js';
import type { AdmissionOptions } from '../../src/net/admission.js';
import { createApp } from '../../src/net/http/app.js';
import { createMatcher } from '../../src/net/http/lane/matcher.js';
import { createListener } from '../../src/net/http/listener.js';
import { createRouter } from '../../src/net/http/router.js';
import { PROTOCOL_MAX } from '../../src/net/peer/handshake.js';
import { restRoutes } from '../../src/protocols/rest/api.js';
import { servicesOf } from './fake-core.js';

const VALUE_BYTES_MAX = 4 << 20;
/** The Authorization header names the tenant. */
const auth = {
  identify: ({ authorization: tenant = 'default' }) => ({ id: tenant, scopes: ['read', 'write'], tenant }),
};

const HURRIED_TICK_MS = 5;

/** A clock that starts late and ticks often until `catchUp` has ended, so that the wait to found a cluster is short. */
function hurriedRuntime() {
  let lagMs = Math.min(SETTLE_MS + 2 * TICK_MS, performance.now());
  let tickMs = HURRIED_TICK_MS;
  const runtime: Runtime = {
    ...systemRuntime,
    nowMs: () => performance.now() - lagMs,
    after(delayMs, action) {
      // A busy machine must not make a read ask a second peer.
      if (delayMs === HEDGE_MS) return systemRuntime.after(10_000, action);
      return systemRuntime.after(delayMs === TICK_MS ? tickMs : delayMs, action);
    },
  };
  async function catchUp(isDone: () => boolean): Promise<void> {
    const step = (): boolean => {
      const hasCaughtUp = lagMs === 0;
      lagMs = Math.max(0, lagMs - TICK_MS / 2);
      return hasCaughtUp && isDone();
    };
    await vi.waitUntil(step, { timeout: 20_000, interval: HURRIED_TICK_MS });
    tickMs = TICK_MS;
  }
  return { runtime, catchUp };
}

export async function startLocalCluster(size: number, limits: Partial<AdmissionOptions> = {}) {
  const { runtime, catchUp } = hurriedRuntime();
  const log = { debug() {}, info() {}, warn() {}, error: vi.fn() };
  const addresses = Array.from({ length: size }, (_, index) => `n${index}`);
  const handlers = new Map<string, (request: unknown) => unknown>();
  /** `held` keeps key-value messages back while it is a list. */
  const wires = { sent: [] as { method: string; request: unknown }[], held: undefined as (() => void)[] | undefined };
  const networkOf = (address: string): Network => ({
    protocolOf: () => PROTOCOL_MAX,
    handle: (method, handler) => void handlers.set(`${address} ${method}`, handler),
    call: (to, method, body) =>
      new Promise((resolve) => {
        const request = structuredClone(body);
        wires.sent.push({ method, request });
        const deliver = () => setImmediate(() => resolve(handlers.get(`${to} ${method}`)?.(request) ?? null));
        if (wires.held && method === 'values') wires.held.push(deliver);
        else deliver();
      }),
  });
  const cores = addresses.map((address) =>
    createCore({
      runtime,
      network: networkOf(address),
      log,
      node: { id: address, address, zone: '' },
      replication: 3,
      maxBytes: 64 << 20,
      deadAfterMs: 60_000,
      shape: { partitionCount: 64, ringPointsPerNode: 8 },
      seeds: async () => (size > 1 ? addresses : []),
    }),
  );
  const allValues = cores.map((core, index) => new Values(core, networkOf(addresses[index]), systemRuntime));
  const [values] = allValues;
  const services = servicesOf(auth, log, VALUE_BYTES_MAX, limits);
  const routes = restRoutes({ values, nodeId: 'n0', valueBytesMax: VALUE_BYTES_MAX, log });
  const served = { byLane: 0 };
  const listener = createListener({
    handler: createApp(log, createRouter(routes, services)).callback(),
    lane: { match: createMatcher(routes), services, observer: { record: () => served.byLane++ } },
    log,
  });
  const { port } = await listener.listen('127.0.0.1', 0);
  for (const core of cores) core.start();
  const isSettled = (core) =>
    core.progress().phase === 'ready' &&
    core.topology.members().filter(({ state }) => state === 'alive').length === size;
  await catchUp(() => cores.every(isSettled));
  return {
    cores,
    allValues,
    wires,
    served,
    port,
    log,
    admission: services.admission,
    url: `http://127.0.0.1:${port}`,
    release() {
      const { held = [] } = wires;
      wires.held = undefined;
      for (const deliver of held) deliver();
    },
    async stop() {
      await listener.close(0);
      for (const core of cores) core.stop();
      // The worker keeps a test file's variables after its end.
      wires.sent.length = 0;
    },
  };
}

export type LocalCluster = Awaited<ReturnType<typeof startLocalCluster>>;
