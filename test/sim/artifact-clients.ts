import { type ArtifactName, type ArtifactQuery, idOf } from '../../src/artifacts/types.js';
import { UnavailableError } from '../../src/base/errors.js';
import { sleep } from '../../src/base/runtime.js';
import { ArtifactChecker, type Found, IDS, labelOf, NAMES, PURGED_TEAM, SCOPE } from './artifact-checker.js';
import { Chance } from './chance.js';
import type { Run, Runs } from './runs.js';
import type { World } from './world.js';

const PIECE_BYTES = 100_000;
const PAGES_MAX = 2 * NAMES.length;
/** Each upload begins at another place in these bytes, so no chunk of one passes for that of another. */
const NOISE = (() => {
  const chance = new Chance(0);
  return Buffer.from(new Uint32Array(400_000).map(() => chance.next() * 2 ** 32).buffer);
})();
/** The client's own doing. */
const HUNG_UP = new Error('the client hung up');

export interface UploadOptions {
  isSized?: boolean;
  /** Before each piece of the body. */
  pauseMs?: number;
  /** The body fails once this share of it has gone. */
  cutAt?: number;
  abortAfterMs?: number;
  /** As a conditional upload does, it takes the lock before it is stored, and then works for this long. */
  lockMs?: number;
}

export interface DownloadOptions {
  /** Shares of the size. */
  range?: [number, number];
  /** After each chunk. */
  pauseMs?: number;
  /** It hangs up after the first chunk. */
  isAbandoned?: boolean;
}

/** Uses artifacts as the build tools' routes do, and has every result checked. No call rejects. */
export class ArtifactClients {
  readonly checker: ArtifactChecker;
  listings = 0;
  private readonly underWay = new Set<{ via: Run; what: string }>();

  constructor(
    private readonly world: World,
    runs: Runs,
  ) {
    this.checker = new ArtifactChecker(world, runs);
  }

  /** What has yet to end, on the nodes that are alive. */
  get unfinished(): string[] {
    return [...this.underWay]
      .filter(({ via }) => via.process.alive)
      .map(({ via, what }) => `${what} through ${via.id}`);
  }

  /** Gives the upload's index, if it was acknowledged. */
  upload(via: Run, name: ArtifactName, size: number, options: UploadOptions = {}): Promise<number | undefined> {
    const { checker, world } = this;
    const { isSized = true, pauseMs = 0, cutAt = Infinity, abortAfterMs, lockMs } = options;
    const index = checker.uploads.length;
    const watch = checker.watch(via, [idOf(name)]);
    const upload = { name, bytes: NOISE.subarray(index, index + size), isSent: false, watch };
    checker.uploads.push(upload);
    async function* body(): AsyncGenerator<Uint8Array> {
      for (let offset = 0; offset < size; offset += PIECE_BYTES) {
        if (pauseMs > 0) await sleep(via.process, pauseMs);
        if (offset >= cutAt * size) break;
        yield upload.bytes.subarray(offset, offset + PIECE_BYTES);
      }
      if (cutAt <= 1) throw HUNG_UP;
      upload.isSent = true;
    }
    const client = new AbortController();
    if (abortAfterMs !== undefined) via.process.after(abortAfterMs, () => client.abort(HUNG_UP));
    const { signal } = client;
    let unlock = (): void => {};
    let isLocking = false;
    const beforePublish = async (): Promise<void> => {
      if (lockMs === undefined) return;
      isLocking = true;
      unlock = await this.lock(via, name, signal);
      isLocking = false;
      await sleep(via.process, lockMs);
    };
    return this.perform(via, `upload ${index} of ${labelOf(name)}, ${size} bytes`, async () => {
      try {
        const request = { body: body(), size: isSized ? size : undefined, meta: () => index, beforePublish, signal };
        const { version } = await via.artifacts.put(name, request);
        world.note(`upload ${index} has version ${version}`);
        checker.checkKept(idOf(name));
        if (!signal.aborted) checker.checkChanged(watch, name, version);
        return index;
      } catch (error) {
        if (error instanceof UnavailableError && !isLocking) checker.checkRefused(watch, name, error);
        throw error;
      } finally {
        unlock();
      }
    });
  }

  delete(via: Run, name: ArtifactName): Promise<void> {
    const watch = this.checker.watch(via, [idOf(name)]);
    return this.perform(via, `a deletion of ${labelOf(name)}`, async () => {
      await via.artifacts.delete(name);
      this.checker.checkChanged(watch, name);
    });
  }

  purge(via: Run): Promise<void> {
    const watch = this.checker.watch(via, IDS);
    this.checker.mayBePurged = true;
    return this.perform(via, 'a purge', async () => {
      await via.artifacts.purge(SCOPE.tenant, SCOPE.kind, PURGED_TEAM);
      this.checker.notePurge(watch);
    });
  }

  /** `stat` is what HEAD asks, and `peek` the first step of a GET. */
  lookUp(via: Run, name: ArtifactName, method: 'stat' | 'peek'): Promise<Found | undefined> {
    const { checker } = this;
    const watch = checker.watch(via, [idOf(name)]);
    const check = checker.beginLookUp(watch, 'owners');
    return this.perform(via, `a ${method} of ${labelOf(name)}`, async () => {
      const found: (Found & { bytes?: Uint8Array }) | undefined = await via.artifacts[method]<number>(name);
      const upload = check(name, found);
      if (upload && found?.bytes && !upload.bytes.equals(found.bytes)) checker.report('torn artifact', watch, name, {});
      return found;
    });
  }

  /** Gives undefined for a miss, and for a download that broke off. */
  download(via: Run, name: ArtifactName, options: DownloadOptions = {}): Promise<Found | undefined> {
    const { checker } = this;
    const { range = [0, 1], pauseMs = 0, isAbandoned = false } = options;
    const watch = checker.watch(via, [idOf(name)]);
    const check = checker.beginLookUp(watch, 'owners');
    return this.perform(via, `a download of ${labelOf(name)}`, async () => {
      const found = await via.artifacts.open<number>(name);
      const upload = check(name, found);
      if (!found || !upload) return void found?.close();
      let [offset, end] = range.map((share) => Math.floor(share * found.size));
      try {
        for await (const chunk of found.chunks(offset, end)) {
          // A slow client's chunk must still be right once it has been written.
          if (pauseMs > 0) await sleep(via.process, pauseMs);
          checker.checkChunk(watch, upload, offset, chunk);
          offset += chunk.length;
          if (isAbandoned) throw HUNG_UP;
        }
      } catch (error) {
        if (error !== HUNG_UP) checker.checkBrokenOff(watch, name, found);
        throw error;
      } finally {
        found.close();
      }
      if (offset !== end) checker.report('torn artifact', watch, name, { offset, end });
      return found;
    });
  }

  /** Follows the cursor to the end. Each name must be listed as a look-up that asks every member would find it. */
  list(via: Run, query: Pick<ArtifactQuery, 'team' | 'prefix' | 'limit'>, pauseMs = 0): Promise<void> {
    const { checker, world } = this;
    const watch = checker.watch(via, IDS);
    const check = checker.beginLookUp(watch, 'members');
    const { team, prefix = '', limit } = query;
    let left = NAMES.filter((name) => name.team === (team ?? name.team) && name.key.startsWith(prefix));
    const misplace = (fields: object) => world.report('misplaced artifact', { via: via.id, query, ...fields });
    return this.perform(via, 'a listing', async () => {
      let after: string | undefined;
      for (let pages = 1; pages === 1 || after !== undefined; pages++) {
        if (pauseMs > 0) await sleep(via.process, pauseMs);
        const { artifacts, next } = await via.artifacts.list<number>({ ...SCOPE, ...query, after });
        if (artifacts.length > limit || pages > PAGES_MAX) return misplace({ pages, length: artifacts.length });
        for (const found of artifacts) {
          const at = left.findIndex((name) => idOf(name) === idOf(found.name));
          if (at < 0) return misplace({ name: labelOf(found.name) });
          for (const name of left.slice(0, at)) check(name, undefined);
          check(left[at], found);
          left = left.slice(at + 1);
        }
        after = next;
      }
      for (const name of left) check(name, undefined);
      this.listings++;
    });
  }

  private async lock(via: Run, name: ArtifactName, signal: AbortSignal): Promise<() => void> {
    const watch = this.checker.watch(via, []);
    const unlock = await via.artifacts.lock(name, signal);
    const from = this.world.now;
    return () => {
      this.checker.checkLock(watch, name, from);
      unlock();
    };
  }

  private async perform<Result>(via: Run, what: string, work: () => Promise<Result>): Promise<Result | undefined> {
    const { world } = this;
    const operation = { via, what };
    const startedAt = world.now;
    this.underWay.add(operation);
    try {
      const result = await work();
      world.note(`${via.id} ended ${what}`, { startedAt, result });
      return result;
    } catch (error) {
      world.note(`${via.id} failed in ${what}: ${error}`, { startedAt });
      if (error !== HUNG_UP && !(error instanceof UnavailableError)) world.report('error', { what, error: `${error}` });
      return undefined;
    } finally {
      this.underWay.delete(operation);
    }
  }
}
