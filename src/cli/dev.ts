import { setTimeout as sleep } from 'node:timers/promises';
import { Command, Option } from 'commander';
import { hasCredentials } from '../settings/groups/auth.js';
import { RESP_PORT } from '../settings/groups/listeners.js';
import { integer } from '../settings/parsers.js';
import { type Flags, readSettings } from '../settings/read.js';
import { examples, parsedBy } from './command.js';
import { bannerOf } from './dev-banner.js';
import { CHOSEN_SETTINGS, type DevNode, type FirstPorts, startNodes } from './dev-nodes.js';
import { addSettingFlags } from './options.js';
import { warn } from './output.js';
import { probe } from './probe.js';

const READY_MS_MAX = 60_000;

function portOption(flag: string, help: string, port: number): Option {
  return new Option(`${flag} <port>`, help).argParser(parsedBy(integer(1, 65_535))).default(port);
}

export function devCommand(): Command {
  const command = new Command('dev')
    .description('run a cluster of three nodes on loopback')
    .addOption(portOption('--port', 'the first client port; busy ports are passed over', 8081))
    .addOption(portOption('--resp-port', 'the first port for Redis clients', RESP_PORT))
    .addOption(portOption('--mgmt-port', 'the first management port', 9081))
    .addOption(portOption('--peer-port', 'the first peer port', 7946))
    .addHelpText('after', examples('shoal dev --max-memory 256MiB'));
  const flags = addSettingFlags(command, CHOSEN_SETTINGS);
  return command.action((ports: FirstPorts) => dev(ports, flags));
}

async function dev(ports: FirstPorts, flags: Flags): Promise<void> {
  // A bad setting is reported once here, not by each node.
  const { settings } = readSettings(flags, process.env);
  const nodes = await startNodes(ports, flags, settings);

  let stopping = false;
  const stop = async (exitCode: number, complaint?: string): Promise<void> => {
    if (stopping) return;
    stopping = true;
    if (complaint) warn(complaint);
    // With all three going there is nobody to hand data to, so a drain is only of use to a snapshot.
    for (const node of nodes) node.child.kill(settings.snapshotPath && !complaint ? 'SIGTERM' : 'SIGKILL');
    await Promise.all(nodes.map((node) => node.ended));
    process.exit(exitCode);
  };
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => stop(0));

  const endings = nodes.map(async (node) => `${node.id} ${await node.ended}`);
  const failure = await Promise.race([waitUntilReady(nodes), ...endings]);
  if (failure !== undefined) return stop(1, `the cluster did not start: ${failure}`);
  console.log(bannerOf(nodes, hasCredentials(settings)));

  let running = nodes.length;
  for (const ending of endings) {
    void ending.then((text) => {
      if (!stopping) console.log(`${text}; ${--running} of ${nodes.length} nodes still running.`);
      if (running === 0) void stop(1, 'every node has ended');
    });
  }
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
