// Real turbo on the workspace of turbo-fixture.sh, cut off from the user's own settings and from any other server.
import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { mkdir, mkdtemp, readdir, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';

const execute = promisify(execFile);
const pathOf = (relative: string) => fileURLToPath(new URL(relative, import.meta.url));
const TURBO = { 1: pathOf('../../node_modules/turbo1/bin/turbo'), 2: pathOf('../../node_modules/turbo/bin/turbo') };
const PACKAGES = ['a', 'b', 'c'];

export interface WorkspaceOptions {
  major: 1 | 2;
  token: string;
  /** The size of the largest output. */
  bytes: number;
}

export class TurboWorkspace {
  private constructor(
    readonly root: string,
    readonly options: WorkspaceOptions,
  ) {}

  /** Three tasks, with signing on and hashes of their own. */
  static async create(options: WorkspaceOptions): Promise<TurboWorkspace> {
    const workspace = new TurboWorkspace(await mkdtemp(join(tmpdir(), 'shoal-turbo-')), options);
    await mkdir(join(workspace.root, 'home'));
    const env = {
      PATH: process.env.PATH,
      FIXTURE_TURBO_MAJOR: String(options.major),
      FIXTURE_SIGNATURE: '1',
      FIXTURE_BYTES: String(options.bytes),
      FIXTURE_SALT: workspace.root,
    };
    await execute('bash', [pathOf('turbo-fixture.sh'), workspace.path()], { env });
    return workspace;
  }

  path(...parts: string[]): string {
    return join(this.root, 'workspace', ...parts);
  }

  /** Gives its standard output. */
  async turbo(apiUrl: string, args: string[], env: Record<string, string | undefined> = {}): Promise<string> {
    const { stdout } = await execute(process.execPath, [TURBO[this.options.major], ...args], {
      cwd: this.path(),
      env: {
        PATH: process.env.PATH,
        HOME: join(this.root, 'home'),
        TURBO_API: apiUrl,
        TURBO_LOGIN: apiUrl,
        TURBO_TOKEN: this.options.token,
        TURBO_TEAM: 'fixture',
        TURBO_REMOTE_CACHE_SIGNATURE_KEY: 'a-signing-key-of-more-than-32-characters',
        TURBO_TELEMETRY_DISABLED: '1',
        TURBO_NO_UPDATE_NOTIFIER: '1',
        ...env,
      },
    });
    return stdout;
  }

  /** Gives the tasks that really ran, because turbo exits 0 even when its cache is broken. */
  async build(apiUrl: string, flags: string[] = [], env: Record<string, string | undefined> = {}): Promise<string[]> {
    await writeFile(this.path('runs.log'), '');
    await this.turbo(apiUrl, ['run', 'build', '--no-daemon', '--cache-dir=.cache', ...flags], env);
    return (await readFile(this.path('runs.log'), 'utf8')).split('\n').filter(Boolean);
  }

  /** The digest of each output file. */
  async outputs(): Promise<Record<string, string>> {
    const digests: Record<string, string> = {};
    for (const name of PACKAGES) {
      for (const file of await readdir(this.path('packages', name, 'dist'))) {
        const bytes = await readFile(this.path('packages', name, 'dist', file));
        digests[`${name}/${file}`] = createHash('sha256').update(bytes).digest('hex');
      }
    }
    return digests;
  }

  async forgetLocalState(): Promise<void> {
    const inPackages = PACKAGES.flatMap((name) => [`packages/${name}/dist`, `packages/${name}/.turbo`]);
    for (const path of ['.cache', '.turbo', 'node_modules', ...inPackages]) {
      await rm(this.path(path), { recursive: true, force: true });
    }
  }

  remove(): Promise<void> {
    return rm(this.root, { recursive: true, force: true });
  }
}
