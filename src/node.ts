import type { RequestListener } from 'node:http';
import { createAdapterLane, createAdapterRouters } from './adapters/adapters.js';
import { openDelegation } from './adapters/tuist/delegation.js';
import { createApi } from './api/api.js';
import { openAccess } from './auth/access.js';
import { withMaxAge } from './cache/artifact-age.js';
import { createArtifacts } from './cache/artifacts.js';
import { openBucketTier } from './cache/bucket/bucket-tier.js';
import { credentialsOf } from './cache/bucket/credentials.js';
import { type OpenDisk, openDisk } from './cache/disk/open.js';
import { BuildUsage } from './cache/usage.js';
import { createValues } from './cache/values.js';
import { createApp, wrapApp } from './http/app.js';
import { createListener, type Listener } from './http/listener.js';
import { RequestObserver } from './http/observer.js';
import { returnIdOnError } from './http/request-id.js';
import { openTls } from './http/tls-settings.js';
import { createClusterRouter } from './management/cluster-routes.js';
import { createConsoleRouter } from './management/console/router.js';
import { Drain } from './management/drain.js';
import { createHyperCacheRoutes } from './management/hypercache/routes.js';
import { createLifecycleRouter } from './management/lifecycle-routes.js';
import { createMetricsRouter } from './management/metrics/routes.js';
import { createPeerRouter } from './management/peer-routes.js';
import { createStatsRouter } from './management/stats/routes.js';
import { createStats } from './management/stats/stats.js';
import { PeerNetwork } from './peer/network.js';
import { resolveSeeds } from './peer/seeds.js';
import { peerTrustOf } from './peer/trust.js';
import { createCore } from './replication/core.js';
import { type Address, dialableHost, formatAddress, isLoopback } from './settings/address.js';
import { bindAddressOf, describeBindFailure, type ListenerKey, needsCertificate } from './settings/binding.js';
import { diskIndexBytesOf } from './settings/groups/disk.js';
import { connectionsOf, peerQueueBytesOf, storeBytesOf, transitBytesOf } from './settings/groups/memory.js';
import type { Configuration } from './settings/read.js';
import { SettingError } from './settings/setting.js';
import type { Settings } from './settings/table.js';
import { PARTITION_COUNT } from './store/ids.js';
import { type Log, systemRuntime as runtime } from './store/runtime.js';

/** Requests on the management and peer listeners are short. */
const OPERATOR_GRACE_MS = 1000;

export interface RunningNode {
  /** Hands over its share while it still serves, lets transfers finish, and closes everything. */
  stop(): Promise<void>;
}

/** Resolves once all three listeners are open; the node then finds its cluster by itself. Rejects with a `SettingError`. */
export async function startNode(configuration: Configuration, log: Log): Promise<RunningNode> {
  const { settings } = configuration;
  const access = openAccess(configuration, log);
  const { auth } = access;
  const trust = peerTrustOf(configuration);
  if (trust.isolation !== undefined) log.warn({}, trust.isolation);
  const tuist = openDelegation(configuration, access, [trust.secret, ...(trust.acceptedSecrets ?? [])], log);
  const tls = openTls(configuration, log);
  const s3 =
    settings.bucketUrl === undefined
      ? undefined
      : { url: settings.bucketUrl, credentials: credentialsOf(process.env), timeoutMs: settings.bucketTimeoutMs };
  const entryBytes = storeBytesOf(settings.memoryBytesMax);
  const indexBytes = settings.diskPath === undefined ? 0 : diskIndexBytesOf(entryBytes, settings.diskBytesMax);
  const storeBytes = entryBytes - indexBytes;
  const diskTier = await openDiskTier(configuration, indexBytes, log);

  // The peer listener comes first, because the port that it gets is part of this node's address.
  let servePeer: RequestListener = (_request, response) => response.writeHead(503).end();
  const peer = createListener({
    handler: (request, response) => servePeer(request, response),
    lane: undefined,
    tls: tls.peer,
    log,
  });
  const peerAddress = await bind(peer, configuration, 'peerAddress');
  const address = formatAddress(advertisedAddressOf(settings, peerAddress));

  const network = new PeerNetwork({
    address,
    clusterName: settings.clusterName,
    allQueuedBytesMax: peerQueueBytesOf(settings.memoryBytesMax),
    ...trust,
    tls: tls.peer?.certificates,
    log,
  });
  const seeds = settings.seeds.map(formatAddress);
  const core = createCore({
    runtime,
    network,
    log,
    node: { id: settings.nodeId, address, zone: settings.zone ?? '' },
    replication: settings.replication,
    maxBytes: storeBytes,
    deadAfterMs: settings.deadAfterMs,
    seeds: () => resolveSeeds(seeds),
  });
  access.follow(({ quotas }) => core.store.setQuotas(quotas));
  const values = createValues({ core, network, runtime });
  const storedArtifacts = createArtifacts({
    core,
    network,
    runtime,
    log,
    sizeMax: settings.artifactBytesMax,
    disk: diskTier?.disk,
  });
  const { diskPath, artifactAgeMsMax: ageMsMax } = settings;
  const bucket =
    s3 && openBucketTier({ ...s3, held: storedArtifacts, core, diskPath, ageMsMax, network, runtime, log });
  const artifacts = withMaxAge(bucket?.artifacts ?? storedArtifacts, settings.artifactAgeMsMax, runtime);
  const drain = new Drain(core, log);

  const api = createApi({
    values,
    auth,
    nodeId: settings.nodeId,
    valueBytesMax: settings.valueBytesMax,
    transitBytes: transitBytesOf(settings.memoryBytesMax),
    log,
  });
  const usage = new BuildUsage();
  const observer = new RequestObserver(log, settings.slowRequestMs);
  const clientApp = createApp(log, api.router, ...createAdapterRouters({ artifacts, auth, log, usage }, tuist));
  const adapterLane = createAdapterLane({ artifacts, auth, log, usage });
  const client = createListener({
    connectionsMax: connectionsOf(settings.memoryBytesMax),
    handler: wrapApp(clientApp, observer.middleware).callback(),
    lane: settings.fastLane
      ? observer.lane((method, path) => api.lane(method, path) ?? adapterLane(method, path))
      : undefined,
    tls: tls.client,
    log,
  });

  const stats = createStats({
    core,
    network,
    runtime,
    memorySettingBytes: settings.memoryBytesMax,
    requests: observer.counts,
    valueLookups: api.lookups,
    usage,
    disk: diskTier?.disk,
    bucket,
  });
  const hyperCache = createHyperCacheRoutes({ core, values, stats, auth, runtime, log });
  const managementApp = createApp(
    log,
    createLifecycleRouter({ drain, auth, log }),
    createStatsRouter({ stats, auth }),
    createMetricsRouter({ stats, topology: core.topology, auth }),
    createConsoleRouter({ api, values, artifacts, core, network, drain, auth, log }),
    hyperCache.router,
    createClusterRouter({ topology: core.topology, auth }),
  );
  wrapApp(managementApp, returnIdOnError);
  const management = createListener({ handler: managementApp.callback(), lane: undefined, tls: tls.management, log });

  async function close(graceMs: number): Promise<void> {
    // Requests in flight may still need the peers.
    await client.close(graceMs);
    await bucket?.flush(graceMs);
    bucket?.close();
    hyperCache.close();
    access.close();
    core.stop();
    network.close();
    tls.close();
    await diskTier?.close();
    await Promise.all([management.close(OPERATOR_GRACE_MS), peer.close(OPERATOR_GRACE_MS)]);
  }

  try {
    const apiAddress = await bind(client, configuration, 'apiAddress');
    const mgmtAddress = await bind(management, configuration, 'mgmtAddress');
    const bound = { api: apiAddress, management: mgmtAddress, peer: peerAddress };
    const addresses = Object.fromEntries(Object.entries(bound).map(([name, each]) => [name, formatAddress(each)]));
    log.info({ ...addresses, advertised: address, storeBytes }, 'listening');
    const ungated = needsCertificate(settings, 'apiAddress') ? [mgmtAddress, peerAddress] : Object.values(bound);
    access.follow(({ allowsAnonymous }) => {
      if (allowsAnonymous) warnOfExposure(settings, ungated, log);
    });
  } catch (error) {
    await close(0);
    throw error;
  }

  servePeer = createApp(
    log,
    createPeerRouter({ drain, auth, log, secrets: [trust.secret, ...(trust.acceptedSecrets ?? [])] }),
  ).callback();
  peer.onUpgrade((request, socket, head) => network.accept(request, socket, head));
  core.start();

  return {
    async stop() {
      if (settings.drainDelayMs > 0) await sendClientsAway(drain, client, settings.drainDelayMs, log);
      const limitMs = settings.drainTimeoutMs;
      if (limitMs > 0 && !(await endsWithin(drain.begin(), limitMs))) {
        log.warn(core.progress(), 'SHOAL_DRAIN_TIMEOUT is over; leaving with the hand-over unfinished');
      }
      await close(settings.closeTimeoutMs);
    },
  };
}

async function openDiskTier(
  { settings, sources }: Configuration,
  indexBytesMax: number,
  log: Log,
): Promise<OpenDisk | undefined> {
  const { diskPath: path, diskBytesMax: bytesMax, nodeId } = settings;
  if (path === undefined) return undefined;
  try {
    return await openDisk({ path, bytesMax, indexBytesMax, nodeId, partitionCount: PARTITION_COUNT, runtime, log });
  } catch (error) {
    throw new SettingError(`${sources.diskPath}: cannot use ${path}: ${(error as Error).message}`);
  }
}

async function bind(listener: Listener, { settings, sources }: Configuration, key: ListenerKey): Promise<Address> {
  const wanted = bindAddressOf(settings, key);
  try {
    const { port } = await listener.listen(wanted.host || undefined, wanted.port);
    return { host: wanted.host, port };
  } catch (error) {
    const cause = describeBindFailure(error as Error);
    throw new SettingError(`${sources[key]}: cannot listen on ${formatAddress(wanted)}: ${cause}`);
  }
}

function advertisedAddressOf({ advertisedAddress, seeds }: Settings, bound: Address): Address {
  return {
    host: advertisedAddress?.host ?? dialableHost(bound.host, seeds),
    port: advertisedAddress?.port || bound.port,
  };
}

function warnOfExposure(settings: Settings, bound: readonly Address[], log: Log): void {
  const others = needsCertificate(settings, 'apiAddress') ? ' without a certificate' : '';
  const cause = settings.authFile === undefined ? 'SHOAL_AUTH_TOKEN is not set' : 'the auth file sets allow_anonymous';
  const open = bound.filter(({ host }) => !isLoopback(host)).map(formatAddress);
  if (open.length > 0) log.warn({ open }, `${cause}: whoever can connect may do everything`);
  else log.info({}, `${cause}: only this machine can connect${others}, and it may do everything`);
}

/** A balancer of connections, such as kube-proxy, moves only those clients that connect anew. */
async function sendClientsAway(drain: Drain, client: Listener, delayMs: number, log: Log): Promise<void> {
  log.info({ delayMs }, 'failing /ready ahead of the drain');
  drain.announce();
  client.endKeepAlive();
  await new Promise<void>((resolve) => runtime.after(delayMs, resolve));
  client.drainConnections();
}

function endsWithin(work: Promise<void>, limitMs: number): Promise<boolean> {
  return new Promise((resolve) => {
    const cancel = runtime.after(limitMs, () => resolve(false));
    void work.then(() => {
      cancel();
      resolve(true);
    });
  });
}
