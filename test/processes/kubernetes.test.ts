import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { StatefulSet } from 'kubernetes-models/apps/v1/StatefulSet';
import { PodDisruptionBudget } from 'kubernetes-models/policy/v1/PodDisruptionBudget';
import { Service } from 'kubernetes-models/v1/Service';
import { expect, onTestFinished, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { bindAddressOf } from '../../src/settings/binding.js';
import { readSettings } from '../../src/settings/read.js';
import { type TestNode, withCluster } from '../support/cluster.js';
import { connect } from '../support/resp.js';

const folder = new URL('../../deploy/kubernetes/', import.meta.url);
const fileNames = readdirSync(folder).filter((name) => name.endsWith('.yaml'));
const manifests = fileNames.flatMap((name) =>
  parseAllDocuments(readFileSync(new URL(name, folder), 'utf8')).map((document) => document.toJS()),
);
const find = (kind: string, name: string) =>
  manifests.find((each) => each.kind === kind && each.metadata.name === name);
const set = find('StatefulSet', 'shoal');
const pod = set.spec.template.spec;
const [container] = pod.containers;
const MODELS = { StatefulSet, PodDisruptionBudget, Service };

/** Throws what the schema refuses. The schemas let unknown fields pass, so it returns those that they never read. */
function unknownFields(manifest: { kind: keyof typeof MODELS }): string[] {
  const unread = new Set<string>();
  function watch(value: unknown, path: string): unknown {
    if (typeof value !== 'object' || value === null) return value;
    if (Array.isArray(value)) return value.map((item, index) => watch(item, `${path}[${index}]`));
    const fields = Object.entries(value).map(([key, field]) => {
      unread.add(`${path}.${key}`);
      return [key, watch(field, `${path}.${key}`)];
    });
    return new Proxy(Object.fromEntries(fields), {
      get(target, key) {
        unread.delete(`${path}.${String(key)}`);
        return target[key];
      },
    });
  }
  const model = new MODELS[manifest.kind]();
  const watched = watch(manifest, '') as object;
  model.validate.call(Object.setPrototypeOf(watched, Object.getPrototypeOf(model)));
  return [...unread];
}

/** What the kubelet would give a pod. */
function environmentOf(ordinal: number, podIp: string, zone: string): Record<string, string> {
  const fields: Record<string, string> = {
    'metadata.name': `${set.metadata.name}-${ordinal}`,
    'status.podIP': podIp,
    "metadata.labels['topology.kubernetes.io/zone']": zone,
  };
  const variables: Record<string, string> = {};
  for (const { name, value, valueFrom } of container.env) {
    const secret = valueFrom?.secretKeyRef;
    variables[name] = value ?? (secret ? `the-${secret.key}` : fields[valueFrom.fieldRef.fieldPath]);
    expect(variables[name], name).toBeTypeOf('string');
  }
  return variables;
}

const portOf = (name: string): number =>
  container.ports.find((port: { name: string }) => port.name === name).containerPort;

test("the manifests fit Kubernetes' schemas, which would notice a wrong type or a misspelt field", () => {
  expect(manifests.map(unknownFields)).toEqual([[], [], [], []]);
  expect(() => unknownFields({ ...set, spec: { ...set.spec, replicas: 'three' } })).toThrow('replicas');
  expect(unknownFields({ ...set, spec: { ...set.spec, replica: 3 } })).toEqual(['.spec.replica']);
});

test('selectors, services and seeds name the pods', () => {
  const peers = find('Service', set.spec.serviceName).spec;
  const clients = find('Service', 'shoal').spec;
  const selectors = [peers.selector, clients.selector, set.spec.selector.matchLabels];
  selectors.push(find('PodDisruptionBudget', 'shoal').spec.selector.matchLabels);
  for (const { labelSelector } of pod.topologySpreadConstraints) selectors.push(labelSelector.matchLabels);
  for (const selector of selectors) expect(selector).toEqual(set.spec.template.metadata.labels);
  for (const { port, targetPort } of [...peers.ports, ...clients.ports]) expect(portOf(targetPort)).toBe(port);

  expect(clients.ports).toMatchObject([{ port: 8080 }, { port: 6379 }]);
  expect(peers).toMatchObject({ clusterIP: 'None', publishNotReadyAddresses: true });
  expect(set.spec.podManagementPolicy).toBe('Parallel');
  expect(readSettings({}, environmentOf(0, '127.0.0.1', '')).settings.seeds).toEqual(
    [0, 1, 2].map((ordinal) => ({ host: `shoal-${ordinal}.${set.spec.serviceName}`, port: portOf('peer') })),
  );
});

test.each(['10.1.2.3', 'fd00::3'])("the settings of a pod at %s are shoal's, and fit the pod's limits", (podIp) => {
  const { settings, ignored } = readSettings({}, environmentOf(0, podIp, ''));
  expect(ignored).toEqual([]);
  expect(settings).toMatchObject({ zone: undefined, advertisedAddress: { host: podIp } });
  const addresses = (['apiAddress', 'mgmtAddress', 'peerAddress'] as const).map((key) => bindAddressOf(settings, key));
  expect([...addresses, settings.respAddress]).toEqual(
    ['client', 'management', 'peer', 'redis'].map((name) => ({ host: '', port: portOf(name) })),
  );
  const stopMs = settings.drainDelayMs + settings.drainTimeoutMs + settings.closeTimeoutMs;
  expect(pod.terminationGracePeriodSeconds * 1000).toBeGreaterThan(stopMs);
  const { periodSeconds, failureThreshold } = container.readinessProbe;
  expect(settings.drainDelayMs).toBeGreaterThan(periodSeconds * failureThreshold * 1000);
  const limit = readSettings({ memoryBytesMax: container.resources.limits.memory }, {}).settings.memoryBytesMax;
  expect(settings.memoryBytesMax).toBeLessThan(limit);
});

test('the pods, run as local processes, form one cluster over their zones and pass their probes', () => {
  const nodeEnv = (index: number, nodes: readonly TestNode[]) => {
    const env = environmentOf(index, '127.0.0.1', `zone-${index}`);
    const seeds = env.SHOAL_SEEDS.replace(/shoal-(\d)\.[\w-]+:7946/g, (_, ordinal) => nodes[ordinal].peerAddress);
    return { ...env, SHOAL_SEEDS: seeds, SHOAL_RESP_ADDR: `127.0.0.1:${nodes[index].ports.resp}` };
  };
  return withCluster({ size: set.spec.replicas, nodeEnv, ready: false }, async ({ nodes }) => {
    await Promise.all(nodes.map((node) => node.waitReady()));
    const { members } = (await nodes[0].management('/cluster/members')).json;
    expect(members).toMatchObject([0, 1, 2].map((ordinal) => ({ ID: `shoal-${ordinal}`, zone: `zone-${ordinal}` })));
    const redis = await connect(nodes[0].ports.resp, { password: 'the-token' });
    expect(await redis.pipeline(['INCR', 'n'], ['QUIT'])).toEqual([1, '+OK']);
    for (const { httpGet } of [container.startupProbe, container.livenessProbe, container.readinessProbe]) {
      expect(httpGet.port).toBe('management');
      expect((await nodes[0].management(httpGet.path, { headers: { authorization: undefined } })).status).toBe(200);
    }
  });
});

test('the single pod gets ready by its own name, and a pod that is added later joins it', () => {
  const read = (path: string) => parse(readFileSync(new URL(path, folder), 'utf8'));
  expect(read('Kustomization').resources.sort()).toEqual(fileNames.sort());
  const { resources, patches } = read('../kubernetes-single/kustomization.yaml');
  expect(resources).toEqual(['../kubernetes']);
  const { kind, metadata, spec } = parse(patches[0].patch);
  const [{ name, env: changes }] = spec.template.spec.containers;
  expect([kind, metadata.name, name, spec.replicas]).toEqual([set.kind, set.metadata.name, container.name, 1]);

  const names = join(mkdtempSync(join(tmpdir(), 'shoal-dns-')), 'names.json');
  onTestFinished(() => rmSync(join(names, '..'), { recursive: true }));
  writeFileSync(names, JSON.stringify({ [`shoal-0.${set.spec.serviceName}`]: ['127.0.0.1'] }));
  const nodeEnv = (index: number, [first]: readonly TestNode[]) => {
    const env = environmentOf(index, '127.0.0.1', '');
    for (const change of changes) env[change.name] = change.value;
    return {
      ...env,
      SHOAL_SEEDS: env.SHOAL_SEEDS.replaceAll(':7946', `:${first.ports.peer}`),
      SHOAL_RESP_ADDR: undefined,
      NODE_OPTIONS: `--import=${new URL('../support/fake-dns.mjs', import.meta.url)}`,
      TEST_DNS_FILE: names,
    };
  };
  return withCluster({ size: 0, nodeEnv }, async (cluster) => {
    const first = await cluster.add();
    await first.request('/v1/cache/a', { method: 'PUT', body: 'one' });
    const second = await cluster.add();
    expect((await second.request('/v1/cache/a')).text).toBe('one');
  });
});
