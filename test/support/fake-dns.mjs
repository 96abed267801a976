// Preloaded into a node with --import. Answers look-ups from the JSON file that TEST_DNS_FILE names, and from nothing else.
import dns from 'node:dns/promises';
import { readFile } from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';

dns.lookup = async (name) => {
  const addresses = JSON.parse(await readFile(process.env.TEST_DNS_FILE, 'utf8'))[name];
  if (!addresses) throw Object.assign(new Error(`getaddrinfo ENOTFOUND ${name}`), { code: 'ENOTFOUND' });
  return addresses.map((address) => ({ address, family: 4 }));
};
syncBuiltinESMExports();
