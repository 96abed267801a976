// What the tests with real build tools share: a cluster with credentials, and runs that start from nothing.
import { execFile } from 'node:child_process';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { type Cluster, type Env, startCluster } from './cluster.js';

/** Writes to the team web, which is its default. */
export const WRITER = 'writer-token';
/** Reads any team, so it has to name web. */
export const READER = 'reader-token';

export class BuildClients {
  private constructor(
    readonly root: string,
    readonly cluster: Cluster,
  ) {}

  static async start(env: Env = {}): Promise<BuildClients> {
    const root = await mkdtemp(join(tmpdir(), 'shoal-clients-'));
    const tokens = [
      { id: 'writer', token: WRITER, scopes: ['read', 'write'], teams: ['web'] },
      { id: 'reader', token: READER, scopes: ['read'] },
    ];
    const authFile = join(root, 'auth.yaml');
    await writeFile(authFile, JSON.stringify({ tokens }));
    const cluster = await startCluster({ env: { SHOAL_AUTH_CONFIG: authFile, SHOAL_AUTH_TOKEN: READER, ...env } });
    return new BuildClients(root, cluster);
  }

  /** A workspace of these files and an empty home, in place of the last one of this name. */
  async checkout(name: string, files: Record<string, string>) {
    const [home, work] = ['home', 'work'].map((part) => join(this.root, name, part));
    await this.#remove(join(this.root, name));
    await mkdir(home, { recursive: true });
    for (const [path, text] of Object.entries(files)) {
      await mkdir(dirname(join(work, path)), { recursive: true });
      await writeFile(join(work, path), text);
    }
    /** Sees none of the user's settings. Gives all its output, and rejects with it unless it exits 0. */
    const run = (command: string, args: string[], env: Env = {}) =>
      promisify(execFile)(command, args, { cwd: work, env: { PATH: process.env.PATH, HOME: home, ...env } }).then(
        ({ stdout, stderr }) => stdout + stderr,
        (error) => Promise.reject(new Error(`${error.message}\n${error.stdout}`)),
      );
    return { home, work, run };
  }

  async stop(): Promise<void> {
    await this.cluster.stop();
    await this.#remove(this.root);
  }

  async #remove(folder: string): Promise<void> {
    await mkdir(folder, { recursive: true });
    // Bazel leaves its output folders read-only.
    await promisify(execFile)('chmod', ['-R', 'u+w', folder]);
    await rm(folder, { recursive: true, maxRetries: 5 });
  }
}
