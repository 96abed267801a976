import type { RequestListener } from 'node:http';
import { openAccess } from '../auth/access.js';
import type { Log } from '../base/log.js';
import { systemRuntime as runtime, sleep, within } from '../base/runtime.js';
import type { Drain } from '../management/drain.js';
import { createPeerRouter } from '../management/peer-routes.js';
import { createApp } from '../net/http/app.js';
import { createListener, type Listener } from '../net/http/listener.js';
import { PeerNetwork } from '../net/peer/network.js';
import { obstaclesOf } from '../net/peer/obstacles.js';
import { peerTrustOf } from '../net/peer/trust.js';
import { openTls } from '../net/tls/settings.js';
import { openDelegation } from '../protocols/build-tools/tuist/delegation.js';
import { NearSockets } from '../protocols/rest/near.js';
import { formatAddress } from '../settings/address.js';
import { clientConnectionsOf, peerQueueBytesOf } from '../settings/memory-shares.js';
import { readManifest } from '../settings/package.js';
import type { Configuration } from '../settings/read.js';
import { advertisedAddressOf, bind, warnOfExposure } from './addresses.js';
import { createData, openStorage } from './data.js';
import { createRoutes } from './routes.js';
import { watchTlsConnections } from './tls-connections.js';

/** Requests on the management and peer listeners are short. */
const OPERATOR_GRACE_MS = 1000;

export interface RunningNode {
  /** Hands over its share while it still serves, saves its snapshot, lets transfers finish, and closes everything. */
  stop(): Promise<void>;
}

/** Resolves once all listeners are open; the node then finds its cluster by itself. Rejects with a `SettingError`. */
export async function startNode(configuration: Configuration, log: Log): Promise<RunningNode> {
  const { settings } = configuration;
  const access = openAccess(configuration, log);
  const { auth } = access;
  const trust = peerTrustOf(configuration);
  if (trust.isolation !== undefined) log.warn({}, trust.isolation);
  const secrets = [trust.secret, ...(trust.acceptedSecrets ?? [])];
  const tuist = openDelegation(configuration, access, secrets, log);
  const tls = openTls(configuration, log);
  const obstacles = obstaclesOf(configuration, { isolation: trust.isolation, certificates: tls.peer?.certificates });
  for (const { isCertain, message } of obstacles) log[isCertain ? 'error' : 'warn']({}, message);
  // A node without the listener starts sooner, and is smaller.
  const respModule = settings.respAddress && (await import('./resp.js'));
  const storage = await openStorage(configuration, log);

  // The peer listener comes first, because the port that it gets is part of this node's address.
  let servePeer: RequestListener = (_request, response) => response.writeHead(503).end();
  const peer = createListener({
    handler: (request, response) => servePeer(request, response),
    lane: undefined,
    tls: tls.peer,
    log,
  });
  const peerAddress = await bind(peer, configuration, 'peerAddress');
  const address = advertisedAddressOf(settings, peerAddress);
  const network = new PeerNetwork({
    address,
    clusterName: settings.clusterName,
    allQueuedBytesMax: peerQueueBytesOf(settings.memoryBytesMax),
    ...trust,
    tls: tls.peer?.certificates,
    log,
  });

  const data = createData(settings, storage, network, address, log);
  const { core, bucket } = data;
  access.follow(({ quotas }) => core.store.setQuotas(quotas));
  const routes = createRoutes({ settings, data, auth, tuist, log });
  const { drain } = routes;
  const forClients = { connectionsMax: clientConnectionsOf(settings), tls: tls.client, log };
  const client = createListener({
    ...routes.client,
    ...forClients,
    otherConnections: (): number => resp?.connectionCount ?? 0,
  });
  const near = new NearSockets({ near: core.near, auth, connectionsMax: forClients.connectionsMax / 2, log });
  client.onUpgrade(
    (request, socket, head) => void near.accept(request, socket, head),
    (request) => near.wants(request),
  );
  const management = createListener({ ...routes.management, tls: tls.management, log });
  const resp = respModule?.createRespListener({
    ...routes.shared,
    ...forClients,
    settings,
    values: data.values,
    auth,
    otherConnections: (): number => client.connectionCount,
  });

  const connectionCount = (): number => client.connectionCount + (resp?.connectionCount ?? 0);
  const endTlsWatch = watchTlsConnections(settings, connectionCount, runtime, log);

  async function close(graceMs: number): Promise<void> {
    endTlsWatch();
    core.near.endAll();
    // The peer network closes last. Requests in flight may still need it, and a peer that has already restarted must
    // see that this node is still saving.
    await Promise.all([core.save(), client.close(graceMs), resp?.close(graceMs)]);
    await Promise.all([bucket?.flush(graceMs), within(runtime, OPERATOR_GRACE_MS, routes.passOn())]);
    bucket?.close();
    routes.close();
    access.close();
    data.insights.stop();
    core.stop();
    network.close();
    tls.close();
    await Promise.all([storage.diskTier?.close(), storage.snapshots?.close()]);
    await Promise.all([management.close(OPERATOR_GRACE_MS), peer.close(OPERATOR_GRACE_MS)]);
  }

  try {
    const bound = {
      api: await bind(client, configuration, 'apiAddress'),
      management: await bind(management, configuration, 'mgmtAddress'),
      peer: peerAddress,
      ...(resp && { resp: await bind(resp, configuration, 'respAddress') }),
    };
    const addresses = Object.fromEntries(Object.entries(bound).map(([name, each]) => [name, formatAddress(each)]));
    const { version } = readManifest();
    const { storeBytes, runtimeBytes } = storage;
    const { connectionsMax } = forClients;
    log.info({ version, ...addresses, advertised: address, storeBytes, runtimeBytes, connectionsMax }, 'listening');
    access.follow(({ allowsAnonymous }) => {
      if (allowsAnonymous) warnOfExposure(settings, bound, log);
    });
  } catch (error) {
    await close(0);
    throw error;
  }

  servePeer = createApp(log, createPeerRouter({ drain, auth, log, secrets })).callback();
  peer.onUpgrade((request, socket, head) => network.accept(request, socket, head));
  core.start();

  return {
    async stop() {
      if (settings.drainDelayMs > 0) await sendClientsAway(drain, client, settings.drainDelayMs, log);
      // A Redis client cannot be told to try elsewhere, so it is gone before the first write would be refused.
      await resp?.sendAway();
      const limitMs = settings.drainTimeoutMs;
      if (limitMs > 0 && (await within(runtime, limitMs, drain.begin(true))) === 'waiting') {
        log.warn(core.progress(), 'SHOAL_DRAIN_TIMEOUT is over; leaving with the hand-over unfinished');
      }
      await close(settings.closeTimeoutMs);
    },
  };
}

/** A balancer of connections, such as kube-proxy, moves only those clients that connect anew. */
async function sendClientsAway(drain: Drain, client: Listener, delayMs: number, log: Log): Promise<void> {
  log.info({ delayMs }, 'failing /ready ahead of the drain');
  drain.announce();
  client.endKeepAlive();
  await sleep(runtime, delayMs);
  client.drainConnections();
}
