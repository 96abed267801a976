// Real SeaweedFS on loopback, behind a gate that a test can make fail.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, request, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { AwsClient } from 'aws4fetch';
import { fixedCredentials } from '../../src/artifacts/tiers/bucket/credentials/fixed.js';
import { eventually } from './cluster.js';
import { reservePorts } from './ports.js';
import { toolPath } from './tools.js';

export const CREDENTIALS = { accessKeyId: 'test-key-id', secretAccessKey: 'test/secret+key', region: 'us-east-1' };
export const ACCESS = { region: CREDENTIALS.region, credentials: fixedCredentials(CREDENTIALS) };
export const AWS_ENV = {
  AWS_ACCESS_KEY_ID: CREDENTIALS.accessKeyId,
  AWS_SECRET_ACCESS_KEY: CREDENTIALS.secretAccessKey,
  AWS_SESSION_TOKEN: '',
  AWS_REGION: CREDENTIALS.region,
  AWS_EC2_METADATA_DISABLED: 'true',
};

/** True if it dealt with the request, which then does not reach SeaweedFS. */
export type Fault = (request: IncomingMessage, response: ServerResponse) => boolean;
export const hang: Fault = () => true;
export const down: Fault = (request) => Boolean(request.socket.destroy());

export class Seaweed {
  fault: Fault | undefined;
  /** Method and path of all that the gate let through. */
  readonly requests: string[] = [];
  /** Of the bucket, through the gate. */
  url = '';
  #port = 0;
  #stop = async () => {};
  readonly #signer = new AwsClient({ ...CREDENTIALS, service: 's3', retries: 0 });
  readonly #gate = createServer((incoming, outgoing) => {
    if (this.fault?.(incoming, outgoing)) return;
    const { method, url: path, headers } = incoming;
    this.requests.push(`${method} ${path}`);
    const onward = request({ host: '127.0.0.1', port: this.#port, method, path, headers, agent: false }, (answer) => {
      answer.pipe(outgoing.writeHead(answer.statusCode ?? 502, answer.headers));
    });
    incoming.pipe(onward.on('error', () => outgoing.destroy()));
    outgoing.on('close', () => onward.destroy());
  });

  async start(): Promise<void> {
    const folder = await mkdtemp(join(tmpdir(), 'shoal-seaweed-'));
    const credentials = [{ accessKey: CREDENTIALS.accessKeyId, secretKey: CREDENTIALS.secretAccessKey }];
    const identities = [{ name: 'test', credentials, actions: ['Admin', 'Read', 'Write', 'List'] }];
    await writeFile(join(folder, 's3.json'), JSON.stringify({ identities }));
    const blocks = [await reservePorts(), await reservePorts(), await reservePorts()];
    const ports = blocks.flatMap(({ api, mgmt, peer }) => [api, mgmt, peer]);
    const portFlags = ['s3', 'master', 'volume', 'filer'].flatMap((part) => [`${part}.port`, `${part}.port.grpc`]);
    this.#port = ports[0];
    const flags = [
      ...portFlags.map((flag, index) => `-${flag}=${ports[index]}`),
      ...['-ip=127.0.0.1', '-ip.bind=127.0.0.1', `-dir=${folder}`, '-s3', `-s3.config=${folder}/s3.json`],
      ...['-master.peers=none', '-master.telemetry=false', '-master.volumeSizeLimitMB=1024', '-volume.max=1'],
      ...[
        '-s3.port.iceberg=0',
        '-volume.minFreeSpace=0',
        `-s3.localSocket=${folder}/s3.sock`,
        `-filer.localSocket=${folder}/filer.sock`,
      ],
    ];
    const env = { PATH: process.env.PATH, HOME: folder };
    const weed: ChildProcess = spawn(toolPath('weed'), ['server', ...flags], { cwd: folder, env, stdio: 'pipe' });
    const closed = once(weed, 'close');
    const kill = () => weed.kill('SIGKILL');
    let output = '';
    for (const stream of [weed.stdout, weed.stderr]) {
      stream?.on('data', (text) => {
        output = (output + text).slice(-4000);
      });
    }
    process.on('exit', kill);
    this.#stop = async () => {
      kill();
      await closed;
      this.#gate.close().closeAllConnections();
      for (const block of blocks) block.release();
      await rm(folder, { recursive: true, force: true });
    };
    await once(this.#gate.listen(0, '127.0.0.1'), 'listening');
    this.url = `http://127.0.0.1:${(this.#gate.address() as AddressInfo).port}/artifacts`;
    await eventually(async () => {
      if (weed.exitCode !== null) return true;
      await this.direct('', { method: 'PUT' });
      const write = async () => (await this.direct('/ready', { method: 'PUT', body: Buffer.alloc(100_000) })).ok;
      // A new master can hold up the second write for many seconds while it adds volumes.
      return (await write()) && write();
    }).catch(kill);
    if (weed.exitCode !== null || weed.killed) throw new Error(`SeaweedFS did not start:\n${output}`);
  }

  /** Past the gate. `path` follows the bucket's name. */
  direct(path: string, init: RequestInit = {}): Promise<Response> {
    return this.#signer.fetch(`http://127.0.0.1:${this.#port}/artifacts${path}`, init);
  }

  async keys(prefix: string): Promise<string[]> {
    const xml = await (await this.direct(`?list-type=2&prefix=${prefix}`)).text();
    return [...xml.matchAll(/<Key>([^<]*[^/])<\/Key>/g)].map(([, key]) => key);
  }

  stop(): Promise<void> {
    return this.#stop();
  }
}
