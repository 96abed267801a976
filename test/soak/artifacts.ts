// Artifacts that are named by their hash, so that a download shows whether it is whole.
import { createHash, randomBytes } from 'node:crypto';
import type { TestNode } from '../support/cluster.js';
import { type Caller, send } from './callers.js';
import type { Calls } from './calls.js';
import type { Chance } from './chance.js';
import type { Findings } from './totals.js';

const REMEMBERED = 1000;
const NOISE = randomBytes(8 << 20);

const hashOf = (body: Buffer): string => createHash('sha256').update(body).digest('hex');
const pathOf = (hash: string): string => `/v8/artifacts/${hash}?slug=soak`;

/** They go by HTTP to the caller's node. */
export class Artifacts {
  readonly #hashes: string[] = [];
  #serial = 0;

  constructor(
    private readonly chance: Chance,
    private readonly calls: Calls,
    private readonly findings: Findings,
  ) {}

  async upload(caller: Caller): Promise<void> {
    const noise = NOISE.subarray(-this.chance.size(100, NOISE.length));
    const body = Buffer.concat([Buffer.from(`${this.#serial++}`), noise]);
    const hash = hashOf(body);
    // Remembered even if the upload fails: half of one must never be served.
    await this.calls.make(caller, 'upload', () => send(caller.node as TestNode, 'PUT', pathOf(hash), { body }));
    if (this.#hashes.push(hash) > REMEMBERED) this.#hashes.shift();
  }

  async download(caller: Caller): Promise<void> {
    if (this.#hashes.length === 0) return;
    const [node, hash] = [caller.node as TestNode, this.chance.pick(this.#hashes)];
    const answer = await this.calls.make(caller, 'download', () => send(node, 'GET', pathOf(hash)));
    if (answer instanceof Error) return;
    this.calls.tally.downloads++;
    if (answer.status === 404) return;
    this.calls.tally.artifactHits++;
    if (hashOf(answer.body) !== hash) this.findings.fail(`damaged artifact: ${hash} through ${node.id}`);
  }
}
