import { Command } from 'commander';
import { formatAddress, isWildcard } from '../settings/address.js';
import { bindAddressOf } from '../settings/binding.js';
import { readSettings } from '../settings/read.js';
import { examples } from './command.js';
import { Failure } from './failure.js';
import { probe } from './probe.js';

/** Docker reserves 2. */
const EXIT_UNHEALTHY = 1;

/** For the container's health check: the image has no curl, and the port is a setting. */
export function healthCommand(): Command {
  const command = new Command('health')
    .description('exit with 0 if the node on this machine is alive')
    .option('--mgmt-addr <address>', 'its management address (SHOAL_MGMT_ADDR)')
    .option('--tls', 'use TLS, as when SHOAL_MGMT_TLS_CERT is set')
    .addHelpText('after', examples('shoal health --mgmt-addr :9081'));
  return command.action(async ({ mgmtAddr, tls }: { mgmtAddr?: string; tls?: boolean }) => {
    const { settings } = readSettings({ mgmtAddress: mgmtAddr }, process.env);
    const { host, port } = bindAddressOf(settings, 'mgmtAddress');
    const scheme = tls || settings.mgmtTlsCert ? 'https' : 'http';
    const url = `${scheme}://${formatAddress({ host: isWildcard(host) ? '127.0.0.1' : host, port })}/health`;
    const failure = await probe(url);
    if (failure !== undefined) throw new Failure(`${url}: ${failure}`, EXIT_UNHEALTHY);
    console.log('ok');
  });
}
