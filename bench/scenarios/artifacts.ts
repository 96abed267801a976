import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { type Answer, request, type TestNode } from '../../test/support/cluster.js';
import { contest, type Side } from '../contest.js';
import { ANY_KEY, rawRequest, TOKEN } from '../load.js';
import { pidsOf, portsOf, withNodes } from '../nodes.js';
import { type Peer, startNginx, startTurboCache } from '../peers.js';
import type { Bench, Scenario } from '../scenario.js';
import { keyAt } from '../traffic.js';

const SMALL_ROWS = ['artifact-head', 'artifact-get'];
const LARGE_ROW = 'artifact-large';
const HEADERS = { authorization: `Bearer ${TOKEN}`, 'content-type': 'application/octet-stream' };

type Files = ReadonlyMap<string, Buffer>;
interface Server {
  name: string;
  pids: number[];
  ports: number[];
}

const pathOf = (hash: string): string => `/v8/artifacts/${hash}?teamId=team_bench`;
const ofNodes = (nodes: TestNode[]): Server => ({ name: 'shoal', pids: pidsOf(nodes), ports: portsOf(nodes) });
const ofPeer = ({ name, pid, port }: Peer): Server => ({ name, pids: [pid], ports: [port] });

function randomFiles(count: number, bytes: number): Files {
  return new Map(Array.from({ length: count }, (_, index) => [keyAt(index), randomBytes(bytes)]));
}

function send({ ports }: Server, method: string, hash: string, body?: Buffer): Promise<Answer> {
  const port = ports[Math.floor(Math.random() * ports.length)];
  return request(`http://127.0.0.1:${port}`, pathOf(hash), { method, body, headers: HEADERS });
}

async function upload(server: Server, files: Files): Promise<Server> {
  for (const [hash, bytes] of files) {
    const { status, text } = await send(server, 'PUT', hash, bytes);
    assert(status < 300, `${server.name} refused an upload: ${status} ${text}`);
  }
  return server;
}

function sideOf(server: Server, method: string, files: Files): Side {
  return {
    ...server,
    load: { ports: server.ports, requests: [rawRequest(method, pathOf(ANY_KEY))], keyCount: files.size },
    answerBytes: method === 'HEAD' ? 0 : [...files.values()][0].length,
    async verify() {
      for (const [hash, bytes] of [...files].slice(0, 100)) {
        assert((await send(server, 'GET', hash)).body.equals(bytes), `${server.name} changed the artifact ${hash}`);
      }
      assert.equal((await send(server, 'HEAD', 'absent')).status, 404);
    },
  };
}

async function small(bench: Bench, nodes: TestNode[]): Promise<void> {
  const files = randomFiles(bench.entries / 1000, 10_000);
  const ours = await upload(ofNodes(nodes), files);
  const theirs = await upload(ofPeer(await startTurboCache()), files);
  for (const method of ['HEAD', 'GET']) {
    await contest(bench, {
      name: `artifact-${method.toLowerCase()}`,
      label: `10 KB artifact ${method}, three nodes`,
      unit: 'a second',
      ratioMin: 3,
      nodes,
      sides: async () => [sideOf(ours, method, files), sideOf(theirs, method, files)],
    });
  }
}

function large(bench: Bench, nodes: TestNode[]): Promise<void> {
  const files = randomFiles(4, 20_000_000);
  return contest(bench, {
    name: LARGE_ROW,
    label: '20 MB artifact GET, one node',
    unit: 'MB/s',
    ratioMin: 0.8,
    nodes,
    sides: async () => [
      sideOf(await upload(ofNodes(nodes), files), 'GET', files),
      sideOf(ofPeer(await startNginx(files)), 'GET', files),
    ],
  });
}

export const artifacts: Scenario = {
  name: 'artifacts',
  about:
    "Turborepo's routes: 1,000 artifacts of 10 KB beside turborepo-remote-cache on local files, and four of 20 MB beside one nginx process with sendfile.",
  rows: [...SMALL_ROWS, LARGE_ROW],
  async run(bench) {
    if (bench.wants(...SMALL_ROWS)) await withNodes(bench, 3, (nodes) => small(bench, nodes));
    if (bench.wants(LARGE_ROW)) await withNodes(bench, 1, (nodes) => large(bench, nodes));
  },
};
