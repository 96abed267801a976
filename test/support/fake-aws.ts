// One server on loopback that stands in for S3, STS, a container's agent and the instance metadata service.
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { AwsV4Signer } from 'aws4fetch';

export type Answer = [status: number, body: string | Buffer, headers?: Record<string, string>];
export type RoleKind = 'web identity' | 'container' | 'instance';

const ROLES_PATH = '/latest/meta-data/iam/security-credentials/';
const refusal = (status: number, code: string): Answer => [status, `<Error><Code>${code}</Code></Error>`];

export class FakeAws {
  /** By key, in the one bucket, `my-bucket`. */
  readonly objects = new Map<string, Buffer>();
  /** Of the keys handed out so far, the ids of those that S3 still takes. */
  readonly valid = new Set<string>();
  /** How many requests the providers' services have had. */
  asked = 0;
  /** Their answer in place of the usual one. */
  providerFault: Answer | undefined;
  /** The only one for which S3 takes a signature. */
  region = 'us-east-1';
  /** Listings show nothing while this is set, like those of a store that is only eventually consistent. */
  isListingBehind = false;
  listings = 0;
  port = 0;
  #issued = 0;
  #identityToken = '';
  readonly #folder = mkdtempSync(join(tmpdir(), 'shoal-aws-'));
  readonly #server = createServer(async (request, response) => {
    const body = await buffer(request);
    const isSigned = request.headers.authorization?.startsWith('AWS4-');
    const [status, text, headers] = isSigned ? await this.#s3(request, body) : this.#provider(request, String(body));
    response.writeHead(status, { ...headers, 'content-length': Buffer.byteLength(text) }).end(text);
  });

  async start(): Promise<this> {
    await once(this.#server.listen(0, '127.0.0.1'), 'listening');
    this.port = (this.#server.address() as AddressInfo).port;
    this.rotateIdentityToken();
    return this;
  }

  stop(): void {
    this.#server.close().closeAllConnections();
    rmSync(this.#folder, { recursive: true });
  }

  get origin(): string {
    return `http://127.0.0.1:${this.port}`;
  }

  /** As the kubelet does. The old token is refused from now on. */
  rotateIdentityToken(): void {
    this.#identityToken = randomUUID();
    writeFileSync(join(this.#folder, 'token'), this.#identityToken);
  }

  /** Whatever `kind` is, every provider points here or is off, and nothing is taken from the machine's own set-up. */
  env(kind?: RoleKind): Record<string, string> {
    const tokenFile = join(this.#folder, 'token');
    const blank = Object.keys(process.env).filter((name) => name.startsWith('AWS_'));
    return {
      ...Object.fromEntries(blank.map((name) => [name, ''])),
      AWS_CONFIG_FILE: join(this.#folder, 'none'),
      AWS_SHARED_CREDENTIALS_FILE: join(this.#folder, 'none'),
      AWS_ENDPOINT_URL_STS: this.origin,
      AWS_EC2_METADATA_SERVICE_ENDPOINT: this.origin,
      AWS_EC2_METADATA_DISABLED: String(kind !== 'instance'),
      ...(kind === 'web identity' && {
        AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile,
        AWS_ROLE_ARN: 'arn:aws:iam::123456789012:role/cache',
      }),
      ...(kind === 'container' && {
        AWS_CONTAINER_CREDENTIALS_FULL_URI: `${this.origin}/v1/credentials`,
        AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: tokenFile,
      }),
    };
  }

  issue() {
    const id = `ID${++this.#issued}`;
    this.valid.add(id);
    const Expiration = new Date(Date.now() + 3600_000).toISOString();
    return { AccessKeyId: id, SecretAccessKey: `hidden-secret-${id}`, Token: `hidden-token-${id}`, Expiration };
  }

  #provider({ method, url, headers }: IncomingMessage, body: string): Answer {
    this.asked++;
    if (this.providerFault) return this.providerFault;
    if (url === '/v1/credentials') {
      return headers.authorization === this.#identityToken ? [200, JSON.stringify(this.issue())] : [401, '{}'];
    }
    if (method === 'PUT' && url === '/latest/api/token') return [200, 'session'];
    if (url?.startsWith(ROLES_PATH)) {
      if (headers['x-aws-ec2-metadata-token'] !== 'session') return [401, ''];
      return [200, url === ROLES_PATH ? 'cache' : JSON.stringify(this.issue())];
    }
    if (new URLSearchParams(body).get('WebIdentityToken') !== this.#identityToken) {
      return [400, '<ErrorResponse><Error><Code>InvalidIdentityToken</Code></Error></ErrorResponse>'];
    }
    const { Token: SessionToken, ...keys } = this.issue();
    const wrap = (name: string, text: string) => `<${name}>${text}</${name}>`;
    const fields = Object.entries({ ...keys, SessionToken }).map(([name, text]) => wrap(name, text));
    const result = wrap('AssumeRoleWithWebIdentityResult', wrap('Credentials', fields.join('')));
    return [200, wrap('AssumeRoleWithWebIdentityResponse', result), { 'content-type': 'text/xml' }];
  }

  async #s3({ method, url: target, headers }: IncomingMessage, body: Buffer): Promise<Answer> {
    const url = new URL(`http://${headers.host}${target}`);
    const id = /Credential=(\w+)/.exec(headers.authorization ?? '')?.[1] ?? '';
    const signed = /SignedHeaders=([^,]+)/.exec(headers.authorization ?? '')?.[1].split(';') ?? [];
    const signer = new AwsV4Signer({
      ...{ accessKeyId: id, secretAccessKey: `hidden-secret-${id}`, sessionToken: `hidden-token-${id}` },
      ...{ method, url: url.href, service: 's3', region: this.region, datetime: String(headers['x-amz-date']) },
      headers: Object.fromEntries(signed.filter((name) => name !== 'host').map((name) => [name, `${headers[name]}`])),
    });
    if ((await signer.authHeader()) !== headers.authorization) return refusal(403, 'SignatureDoesNotMatch');
    if (!this.valid.has(id)) return refusal(400, 'ExpiredToken');

    const isVirtualHosted = url.hostname.startsWith('my-bucket.') || url.hostname === 'alias.test';
    if (!isVirtualHosted && url.pathname === '/') return [200, '<ListAllMyBucketsResult/>'];
    const key = url.pathname.slice(isVirtualHosted ? 1 : '/my-bucket/'.length);
    if (url.searchParams.has('list-type')) {
      this.listings++;
      if (this.isListingBehind) return [200, '<ListBucketResult></ListBucketResult>'];
      // Like the stores that list the whole bucket whatever the path, so a wrong listing is empty and no error.
      const keys = [...this.objects.keys()].filter((each) => each.startsWith(url.searchParams.get('prefix') ?? ''));
      return [200, `<ListBucketResult>${keys.map((each) => `<Key>${each}</Key>`).join('')}</ListBucketResult>`];
    }
    if (method === 'PUT') this.objects.set(key, body);
    if (method === 'DELETE') this.objects.delete(key);
    if (method !== 'GET') return [200, ''];
    const object = this.objects.get(key);
    if (!object) return refusal(404, 'NoSuchKey');
    const [start, last] = (headers.range ?? '').slice('bytes='.length).split('-').map(Number);
    const part = object.subarray(start, last + 1);
    return [206, part, { 'content-range': `bytes ${start}-${start + part.length - 1}/${object.length}` }];
  }
}
