// Real Gradle and Bazel, set up as in docs/builds/tools.md. Outputs are random, so only a hit repeats them.
import { createHash } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { BuildClients, READER, WRITER } from '../support/build-clients.js';
import { toolPath } from '../support/tools.js';

let clients: BuildClients;

const prefixOf = (command: 'gradle' | 'bazel') => dirname(dirname(toolPath(command)));
const sha256Of = async (path: string) =>
  createHash('sha256')
    .update(await readFile(path))
    .digest('hex');

const gradleSettings = (base: string) => `
buildCache {
  remote(HttpBuildCache) {
    url = '${base}/'
    allowInsecureProtocol = true
    push = true
    credentials {
      username = 'shoal'
      password = System.getenv('CACHE_TOKEN')
    }
  }
}
rootProject.name = 'workspace'`;

const GRADLE_BUILD = `
tasks.register('generate') {
  def file = layout.buildDirectory.file('out')
  outputs.file(file)
  outputs.cacheIf { true }
  doLast { file.get().asFile.text = (1..20000).collect { UUID.randomUUID() }.join() }
}`;

async function gradle(base: string, token: string) {
  const files = { 'settings.gradle': gradleSettings(base), 'build.gradle': GRADLE_BUILD };
  const { home, work, run } = await clients.checkout('gradle', files);
  // --offline would turn the remote cache off too. The build has nothing to fetch.
  const log = await run(toolPath('gradle'), ['--no-daemon', '--build-cache', 'generate'], {
    JAVA_HOME: join(prefixOf('gradle'), 'lib/jvm'),
    GRADLE_USER_HOME: home,
    CACHE_TOKEN: token,
  });
  expect(log).not.toMatch(/Could not (load|store)/);
  return { isHit: log.includes(':generate FROM-CACHE'), outputs: [await sha256Of(join(work, 'build/out'))] };
}

const BAZEL_RULE = `
def _generate(ctx):
    file = ctx.actions.declare_file("out")
    folder = ctx.actions.declare_directory("folder")
    ctx.actions.run_shell(
        outputs = [file, folder],
        arguments = [file.path, folder.path],
        command = """
            head -c 700000 /dev/urandom > $1; mkdir -p $2/inner; touch $2/empty
            head -c 100 /dev/urandom > $2/inner/deep; echo said; echo warned >&2
        """,
        use_default_shell_env = True,
    )
    return DefaultInfo(files = depset([file, folder]))

generate = rule(implementation = _generate)
`;

async function bazel(base: string, token: string) {
  const { home, work, run } = await clients.checkout('bazel', {
    WORKSPACE: '',
    'rule.bzl': BAZEL_RULE,
    BUILD: 'load(":rule.bzl", "generate")\nplatform(name = "p")\ngenerate(name = "generate")\n',
    '.bazelrc': `build --remote_cache=${base.replace('//', `//shoal:${token}@`)}
      ${token === READER ? 'build --noremote_upload_local_results' : ''}`,
  });
  const log = await run(
    toolPath('bazel'),
    [
      ...['--batch', '--nosystem_rc', `--output_user_root=${home}/bazel`, 'build', '//:generate', '--noenable_bzlmod'],
      ...[
        '--host_platform=//:p',
        '--platforms=//:p',
        '--spawn_strategy=local',
        '--experimental_repository_disable_download',
      ],
      `--action_env=LD_LIBRARY_PATH=${prefixOf('bazel')}/lib`,
    ],
    { JAVA_HOME: join(prefixOf('bazel'), 'lib/jvm'), USER: 'test' },
  );
  expect(log).not.toMatch(/WARNING: .*Remote Cache/i);
  for (const line of [/^said$/m, /^warned$/m]) expect(log).toMatch(line);
  const outputs = await Promise.all(
    ['out', 'folder/inner/deep'].map((path) => sha256Of(join(work, 'bazel-bin', path))),
  );
  return { isHit: log.includes('1 remote cache hit'), outputs };
}

const CLIENTS = [gradle, bazel].map((build) => ({ name: build.name, build }));
const stored = new Map<string, string[]>();

beforeAll(async () => {
  clients = await BuildClients.start();
});
afterAll(() => clients?.stop());

test.each(CLIENTS)('$name misses and stores', async ({ name, build }) => {
  const { isHit, outputs } = await build(`${clients.cluster.nodes[0].apiUrl}/${name}`, WRITER);
  expect(isHit).toBe(false);
  stored.set(name, outputs);
});

test.each(CLIENTS)('$name hits through another node after the first is killed', async ({ name, build }) => {
  await clients.cluster.nodes[0].kill();
  const built = await build(`${clients.cluster.nodes[1].apiUrl}/${name}/@web`, READER);
  expect(built).toEqual({ isHit: true, outputs: stored.get(name) });
});

test('bazel runs an action again when a file of its output folder has gone', async () => {
  const [, node] = clients.cluster.nodes;
  const headers = { authorization: `Bearer ${WRITER}` };
  const deleted = await node.request(`/bazel/cas/${stored.get('bazel')?.[1]}`, { method: 'DELETE', headers });
  expect(deleted.status).toBe(200);
  expect((await bazel(`${node.apiUrl}/bazel`, WRITER)).isHit).toBe(false);
});
