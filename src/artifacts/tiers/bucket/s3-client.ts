import { ExactReader } from '../../exact-reader.js';
import type { BucketAccess } from './credentials/open.js';
import { seemsVirtualHosted } from './endpoint.js';
import { BucketError, elementsOf, piecesOf, S3Http, type S3Request, textOf } from './s3-http.js';

/** No client waits for a write, so it gets longer than a read. */
const WRITE_TIMEOUT_MS = 15_000;
/** A longer object goes in parts. S3 takes 5 GiB in one request, and 10,000 parts of 5 MiB or more. */
const PART_BYTES = 64 * 1024 * 1024;
const PARTS_MAX = 10_000;
const CONFLICT_CODES = ['ConditionalRequestConflict', 'NoSuchKey', 'PreconditionFailed'];
/** What a store says to a listing at the wrong path. */
const WRONG_PATH_CODES = ['BadAnswer', 'NoSuchBucket', 'NoSuchKey'];

export interface S3Options extends BucketAccess {
  /** `http(s)://host/bucket/prefix` or `http(s)://bucket.host/prefix`, with no slash at its end. */
  url: string;
  timeoutMs: number;
  partBytes?: number;
}

export interface ObjectRange {
  etag: string | undefined;
  /** Of the whole object. */
  length: number;
  /** Read it to its end, or call `return` once it is started. */
  pieces: AsyncGenerator<Buffer>;
}

/** One way to read a URL: where the bucket is listed, and how the keys under the URL begin. */
interface Addressing {
  bucketPath: string;
  prefix: string;
}

type Call = Omit<S3Request, 'path' | 'timeoutMs'>;
type Result = { xml: string; etag: string | undefined };

/** What a write expects to replace: the object with this ETag, no object (null), or anything (undefined). */
export type Expected = string | null | undefined;

/** The object is no longer the one that the write expected. */
export function isConflict(error: unknown): boolean {
  if (!(error instanceof BucketError)) return false;
  return error.status === 412 || CONFLICT_CODES.includes(error.code);
}

/** The store's listing does not show an object yet. */
export function isLagging(error: unknown): boolean {
  return error instanceof BucketError && error.code === 'NotListed';
}

/** The few S3 calls that shoal needs. Keys are relative to the prefix, and hold nothing that needs escaping. */
export class S3Client {
  private readonly http: S3Http;
  private readonly basePath: string;
  /** The ways in which the store might read the URL, the likelier first. */
  private readonly addressings: Addressing[];
  private addressing: Addressing | undefined;
  private hasConditions = true;
  private quotesTags = true;

  constructor(private readonly options: S3Options) {
    const { origin, hostname, pathname } = new URL(options.url);
    this.basePath = pathname.replace(/\/$/, '');
    this.addressings = addressingsOf(hostname, this.basePath);
    this.http = new S3Http(origin, options);
  }

  /** The bytes from `start` up to `end`, or as many as there are. Undefined if there is no such object. */
  async get(key: string, start: number, end: number): Promise<ObjectRange | undefined> {
    const { timeoutMs } = this.options;
    const headers = { range: `bytes=${start}-${end - 1}` };
    try {
      const response = await this.http.send({ method: 'GET', path: this.pathOf(key), headers, timeoutMs });
      const range = /^bytes (\d+)-\d+\/(\d+)$/.exec(response.headers['content-range'] ?? '');
      if (Number(range?.[1] ?? 0) !== start) {
        response.destroy();
        throw new BucketError('it did not answer with the range that was asked for', 'BadAnswer', response.statusCode);
      }
      const length = Number(range?.[2] ?? response.headers['content-length']);
      return { etag: response.headers.etag, length, pieces: piecesOf(response, timeoutMs) };
    } catch (error) {
      if (!(error instanceof BucketError)) throw error;
      if (error.code === 'NoSuchKey') return undefined;
      // An object that is empty, or that a lifecycle rule has archived, gives no bytes and no tag.
      if (error.status !== 416 && error.code !== 'InvalidObjectState') throw error;
      return { etag: undefined, length: 0, pieces: (async function* () {})() };
    }
  }

  /** The object appears whole or not at all. */
  async put(key: string, length: number, chunks: AsyncGenerator<Uint8Array>, expected: Expected): Promise<void> {
    const partBytes = Math.max(this.options.partBytes ?? PART_BYTES, Math.ceil(length / PARTS_MAX));
    const headers: Record<string, string> = {};
    if (this.hasConditions && expected === null) headers['if-none-match'] = '*';
    else if (this.hasConditions && expected)
      headers['if-match'] = this.quotesTags ? expected : expected.replaceAll('"', '');
    try {
      if (length > partBytes) await this.putParts(key, length, partBytes, new ExactReader(chunks), headers);
      else await this.call(key, { method: 'PUT', headers, body: { length, chunks } });
    } catch (error) {
      if (!(error instanceof BucketError)) throw error;
      if (error.status === 412 && headers['if-match'] && (await this.tagOf(key)) === expected) {
        // Ceph and its kin refuse the right tag if it is in quotes, so the next try spells it the other way.
        this.quotesTags = headers['if-match'] !== expected;
        if (this.quotesTags) throw new BucketError("it refuses If-Match with the object's own ETag", 'BadAnswer');
      }
      const isUnknownToStore = error.status === 501 || error.code === 'NotImplemented';
      if (!isUnknownToStore || Object.keys(headers).length === 0) throw error;
      // Some stores have no conditional writes. As after any conflict, the caller looks and tries again.
      this.hasConditions = false;
      throw new BucketError('it has no conditional writes', 'ConditionalRequestConflict', error.status);
    }
  }

  async delete(key: string): Promise<void> {
    await this.call(key, { method: 'DELETE' });
  }

  /** `knownKey` names an object that exists, by which the first listing finds out how the store reads the URL. */
  async *list(prefix: string, knownKey: string, pageKeysMax = 1000): AsyncGenerator<string> {
    this.addressing ??= await this.findAddressing(knownKey);
    yield* this.listBy(this.addressing, prefix, pageKeysMax);
  }

  close(): void {
    this.http.close();
  }

  /** A listing at the wrong path can succeed and be empty, so only one that shows the object counts. */
  private async findAddressing(knownKey: string): Promise<Addressing> {
    const failures: BucketError[] = [];
    for (const addressing of this.addressings) {
      try {
        if ((await this.listBy(addressing, knownKey, 1).next()).value === knownKey) return addressing;
        failures.push(new BucketError('its listing lacks an object that it holds', 'NotListed'));
      } catch (error) {
        if (!(error instanceof BucketError)) throw error;
        failures.push(error);
      }
    }
    throw failures.find(isLagging) ?? failures.find(({ code }) => !WRONG_PATH_CODES.includes(code)) ?? failures[0];
  }

  private async *listBy(addressing: Addressing, prefix: string, pageKeysMax: number): AsyncGenerator<string> {
    const query: Record<string, string> = {
      'list-type': '2',
      'max-keys': `${pageKeysMax}`,
      prefix: addressing.prefix + prefix,
    };
    for (;;) {
      const { xml } = await this.callAt(addressing.bucketPath, { method: 'GET', query }, 'ListBucketResult');
      for (const key of elementsOf(xml, 'Key')) yield key.slice(addressing.prefix.length);
      if (elementsOf(xml, 'IsTruncated')[0] !== 'true') return;
      const [token] = elementsOf(xml, 'NextContinuationToken');
      if (!token || token === query['continuation-token'])
        throw new BucketError('its listing does not go on', 'BadAnswer');
      query['continuation-token'] = token;
    }
  }

  private async tagOf(key: string): Promise<string | undefined> {
    const range = await this.get(key, 0, 1);
    if (range) await new ExactReader(range.pieces).finish();
    return range?.etag;
  }

  private async putParts(
    key: string,
    length: number,
    partBytes: number,
    reader: ExactReader,
    headers: Record<string, string>,
  ): Promise<void> {
    const [uploadId] = elementsOf((await this.call(key, { method: 'POST', query: { uploads: '' } })).xml, 'UploadId');
    if (!uploadId) throw new BucketError('it began no multipart upload', 'BadAnswer');
    try {
      let parts = '';
      for (let number = 1, left = length; left > 0; number++, left -= partBytes) {
        const size = Math.min(left, partBytes);
        const body = { length: size, chunks: reader.pieces(size) };
        const { etag } = await this.call(key, { method: 'PUT', query: { partNumber: `${number}`, uploadId }, body });
        parts += `<Part><PartNumber>${number}</PartNumber><ETag>${etag}</ETag></Part>`;
      }
      const list = Buffer.from(`<CompleteMultipartUpload>${parts}</CompleteMultipartUpload>`);
      const body = { length: list.length, chunks: [list] };
      await this.call(key, { method: 'POST', query: { uploadId }, headers, body }, 'CompleteMultipartUploadResult');
    } catch (error) {
      // If this fails too, the parts are left to the bucket's lifecycle rule.
      await this.call(key, { method: 'DELETE', query: { uploadId } }).catch(() => {});
      throw error;
    }
  }

  private call(key: string, request: Call, resultElement?: string): Promise<Result> {
    return this.callAt(this.pathOf(key), request, resultElement);
  }

  private async callAt(path: string, request: Call, resultElement?: string): Promise<Result> {
    const response = await this.http.send({ ...request, path, timeoutMs: WRITE_TIMEOUT_MS });
    const xml = await textOf(response, WRITE_TIMEOUT_MS);
    // S3 can fail to complete a multipart upload after it has said 200, and then sends an error or only spaces.
    if (/<Error[ >]/.test(xml)) throw this.http.refusalOf(response, xml);
    if (resultElement && !xml.includes(resultElement)) {
      throw new BucketError(`its answer has no ${resultElement}`, 'BadAnswer');
    }
    return { xml, etag: response.headers.etag };
  }

  private pathOf(key: string): string {
    return `${this.basePath}/${key}`;
  }
}

/** An object has the same URL whether the host or the first folder names its bucket. Only a listing differs. */
function addressingsOf(hostname: string, basePath: string): Addressing[] {
  const folders = basePath.split('/').slice(1);
  const prefixOf = (names: string[]): string => names.map((name) => `${name}/`).join('');
  const virtualHosted = { bucketPath: '/', prefix: prefixOf(folders) };
  if (folders.length === 0) return [virtualHosted];
  const pathStyle = { bucketPath: `/${folders[0]}`, prefix: prefixOf(folders.slice(1)) };
  return seemsVirtualHosted(hostname) ? [virtualHosted, pathStyle] : [pathStyle, virtualHosted];
}
