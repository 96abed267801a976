import { type ChildProcess, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { packageFile } from '../settings/package.js';
import type { Environment, Flags } from '../settings/read.js';
import { variableOf } from '../settings/setting.js';
import { type SettingKey, type Settings, TABLE } from '../settings/table.js';
import { PortPicker } from './dev-ports.js';

const NODE_COUNT = 3;
const SHOAL = fileURLToPath(packageFile('dist/cmd/shoal.js'));
const TETHER = packageFile('dist/src/cli/tether.js').href;

/** `startNodes` gives these their values, so the user has no flag for them. */
export const CHOSEN_SETTINGS: readonly SettingKey[] = [
  'nodeId',
  'seeds',
  'clusterName',
  'apiAddress',
  'respAddress',
  'mgmtAddress',
  'peerAddress',
  'advertisedAddress',
];

export interface FirstPorts {
  port: number;
  respPort: number;
  mgmtPort: number;
  peerPort: number;
}

export interface DevNode {
  id: string;
  apiUrl: string;
  respUrl: string;
  mgmtUrl: string;
  child: ChildProcess;
  /** Resolves to how it ended. */
  ended: Promise<string>;
}

export async function startNodes(ports: FirstPorts, flags: Flags, settings: Settings): Promise<DevNode[]> {
  const picker = new PortPicker();
  const addresses = async (flag: string, first: number): Promise<string[]> =>
    (await picker.pick(first, NODE_COUNT, flag)).map((port) => `127.0.0.1:${port}`);
  const api = await addresses('--port', ports.port);
  const mgmt = await addresses('--mgmt-port', ports.mgmtPort);
  const peer = await addresses('--peer-port', ports.peerPort);
  const resp = await addresses('--resp-port', ports.respPort);
  if (picker.busy.size > 0) console.log(`Ports in use, so taking the next free ones: ${[...picker.busy].join(', ')}`);

  // A name of its own keeps this cluster apart from another that once had one of these ports.
  const clusterName = `dev-${randomUUID().slice(0, 8)}`;
  // Nodes with client auth take no peers without one.
  const peerSecret = settings.peerSecret ?? settings.authToken ?? randomUUID();
  const [apiScheme, mgmtScheme] = [settings.apiTlsCert, settings.mgmtTlsCert].map((cert) => (cert ? 'https' : 'http'));
  const logLevel = process.env.SHOAL_LOG_LEVEL || process.env.HYPERCACHE_LOG_LEVEL || 'warn';
  return api.map((apiAddress, index) => {
    const id = `node-${index + 1}`;
    const own = {
      nodeId: id,
      apiAddress,
      respAddress: resp[index],
      mgmtAddress: mgmt[index],
      peerAddress: peer[index],
    };
    const child = spawn(process.execPath, ['--import', TETHER, SHOAL, 'serve'], {
      env: environmentWith({
        logLevel,
        ...flags,
        ...(settings.diskPath && { diskPath: join(settings.diskPath, id) }),
        ...(settings.snapshotPath && { snapshotPath: join(settings.snapshotPath, id) }),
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
    const respUrl = `${settings.apiTlsCert ? 'rediss' : 'redis'}://${resp[index]}`;
    return {
      id,
      apiUrl: `${apiScheme}://${apiAddress}`,
      respUrl,
      mgmtUrl: `${mgmtScheme}://${mgmt[index]}`,
      child,
      ended,
    };
  });
}

/** Settings travel as variables, where other users of the machine cannot see a token. */
function environmentWith(flags: Flags): Environment {
  const variables = Object.entries(flags).map(([key, text]) => [variableOf(TABLE[key as SettingKey]), text]);
  return { ...process.env, ...Object.fromEntries(variables) };
}
