import { type ChildProcess, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { Command } from 'commander';
import { hasCredentials } from '../settings/groups/auth.js';
import { integer } from '../settings/parsers.js';
import { type Environment, type Flags, readSettings } from '../settings/read.js';
import { SettingError, variableOf } from '../settings/setting.js';
import type { Settings } from '../settings/table.js';
import { type SettingKey, TABLE } from '../settings/table.js';
import { examples } from './command.js';
import { PortPicker } from './dev-ports.js';
import { addSettingFlags } from './options.js';
import { probe } from './probe.js';

const NODE_COUNT = 3;
const READY_MS_MAX = 60_000;
const SHOAL = fileURLToPath(new URL('../../cmd/shoal.js', import.meta.url));
const TETHER = new URL('./tether.js', import.meta.url).href;
const CHOSEN_HERE = ['nodeId', 'seeds', 'clusterName', 'apiAddress', 'mgmtAddress', 'peerAddress', 'advertisedAddress'];

interface PortOptions {
  port: string;
  mgmtPort: string;
  peerPort: string;
}

interface DevNode {
  id: string;
  apiUrl: string;
  mgmtUrl: string;
  child: ChildProcess;
  /** Resolves to how it ended. */
  ended: Promise<string>;
}

export function devCommand(): Command {
  const command = new Command('dev')
    .description('run a cluster of three nodes on loopback')
    .option('--port <port>', 'the first client port; busy ports are passed over', '8081')
    .option('--mgmt-port <port>', 'the first management port', '9081')
    .option('--peer-port <port>', 'the first peer port', '7946')
    .addHelpText('after', examples('shoal dev --max-memory 256MiB'));
  const flags = addSettingFlags(command, CHOSEN_HERE);
  return command.action((options: PortOptions) => dev(options, flags));
}

async function dev(options: PortOptions, flags: Flags): Promise<void> {
  // A bad setting is reported once here, not by each node.
  const { settings } = readSettings(flags, process.env);
  const nodes = await startNodes(options, flags, settings);

  let stopping = false;
  const stop = async (exitCode: number, complaint?: string): Promise<void> => {
    if (stopping) return;
    stopping = true;
    if (complaint) console.error(`shoal: ${complaint}`);
    // With all three going there is nobody to hand data to, so a drain would only be a wait.
    for (const node of nodes) node.child.kill('SIGKILL');
    await Promise.all(nodes.map((node) => node.ended));
    process.exit(exitCode);
  };
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop(0));

  const endings = nodes.map(async (node) => `${node.id} ${await node.ended}`);
  const failure = await Promise.race([waitUntilReady(nodes), ...endings]);
  if (failure !== undefined) return stop(1, `the cluster did not start: ${failure}`);
  console.log(banner(nodes, hasCredentials(settings)));

  let running = nodes.length;
  for (const ending of endings) {
    void ending.then((text) => {
      if (!stopping) console.log(`${text}; ${--running} of ${nodes.length} nodes still running.`);
      if (running === 0) void stop(1, 'every node has ended');
    });
  }
}

async function startNodes(options: PortOptions, flags: Flags, settings: Settings): Promise<DevNode[]> {
  const picker = new PortPicker();
  const addresses = async (flag: string, text: string): Promise<string[]> =>
    (await picker.pick(parsePort(flag, text), NODE_COUNT, flag)).map((port) => `127.0.0.1:${port}`);
  const api = await addresses('--port', options.port);
  const mgmt = await addresses('--mgmt-port', options.mgmtPort);
  const peer = await addresses('--peer-port', options.peerPort);
  if (picker.busy.size > 0) console.log(`Ports in use, so taking the next free ones: ${[...picker.busy].join(', ')}`);

  // A name of its own keeps this cluster apart from another that once had one of these ports.
  const clusterName = `dev-${randomUUID().slice(0, 8)}`;
  // Nodes with client auth take no peers without one.
  const peerSecret = settings.peerSecret ?? settings.authToken ?? randomUUID();
  const [apiScheme, mgmtScheme] = [settings.apiTlsCert, settings.mgmtTlsCert].map((cert) => (cert ? 'https' : 'http'));
  const logLevel = process.env.SHOAL_LOG_LEVEL || process.env.HYPERCACHE_LOG_LEVEL || 'warn';
  return api.map((apiAddress, index) => {
    const id = `node-${index + 1}`;
    const own = { nodeId: id, apiAddress, mgmtAddress: mgmt[index], peerAddress: peer[index] };
    const child = spawn(process.execPath, ['--import', TETHER, SHOAL, 'serve'], {
      env: environmentWith({
        logLevel,
        ...flags,
        ...(settings.diskPath && { diskPath: join(settings.diskPath, id) }),
        ...own,
        advertisedAddress: peer[index],
        seeds: peer.join(),
        clusterName,
        peerSecret,
      }),
      stdio: ['ignore', 'inherit', 'inherit', 'ipc'],
      // Out of the terminal's process group, so that Ctrl-C does not set them draining.
      detached: process.platform !== 'win32',
    });
    const ended = new Promise<string>((resolve) => {
      child.once('error', (error) => resolve(`could not run: ${error.message}`));
      child.once('exit', (code, signal) => resolve(signal ? `was ended by ${signal}` : `exited with code ${code}`));
    });
    return { id, apiUrl: `${apiScheme}://${apiAddress}`, mgmtUrl: `${mgmtScheme}://${mgmt[index]}`, child, ended };
  });
}

function parsePort(flag: string, text: string): number {
  try {
    return integer(1, 65_535)(text);
  } catch (error) {
    throw new SettingError(`${flag}=${JSON.stringify(text)}: ${(error as Error).message}`);
  }
}

/** Settings travel as variables, where other users of the machine cannot see a token. */
function environmentWith(flags: Flags): Environment {
  const variables = Object.entries(flags).map(([key, text]) => [variableOf(TABLE[key as SettingKey]), text]);
  return { ...process.env, ...Object.fromEntries(variables) };
}

/** Gives the complaint if they are not ready in time. */
async function waitUntilReady(nodes: readonly DevNode[]): Promise<string | undefined> {
  const deadlineMs = performance.now() + READY_MS_MAX;
  while (performance.now() < deadlineMs) {
    const failures = await Promise.all(nodes.map((node) => probe(`${node.mgmtUrl}/ready`)));
    if (failures.every((failure) => failure === undefined)) return undefined;
    await sleep(100);
  }
  return `it was not ready after ${READY_MS_MAX / 1000} s; --log-level debug says more`;
}

function banner(nodes: readonly DevNode[], hasToken: boolean): string {
  const curl = hasToken ? 'curl -H "Authorization: Bearer $SHOAL_AUTH_TOKEN"' : 'curl';
  return [
    '',
    'shoal is ready: three nodes, and any of them answers for any key.',
    '',
    ...nodes.map((node) => `  ${node.id}  ${node.apiUrl}  management ${node.mgmtUrl}  pid ${node.child.pid}`),
    '',
    `Open the console: ${nodes[0].mgmtUrl}/`,
    '',
    'Write through one node and read through another:',
    `  ${curl} -X PUT --data hello ${nodes[0].apiUrl}/v1/cache/greeting`,
    `  ${curl} ${nodes[1].apiUrl}/v1/cache/greeting`,
    '',
    'Use the shoal command on it:',
    `  export SHOAL_URL=${nodes[0].apiUrl} SHOAL_MGMT_URL=${nodes[0].mgmtUrl}${hasToken ? ' SHOAL_TOKEN="$SHOAL_AUTH_TOKEN"' : ''}`,
    '  shoal status',
    '',
    "Use it as turbo's remote cache:",
    `  export TURBO_API=${nodes[0].apiUrl} TURBO_TOKEN=${hasToken ? '"$SHOAL_AUTH_TOKEN"' : 'dev'} TURBO_TEAM=dev`,
    '',
    'Ctrl-C stops all three.',
  ].join('\n');
}
