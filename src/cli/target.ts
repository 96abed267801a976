import { readFileSync } from 'node:fs';
import { bearerHeaderOf } from '../auth/identity.js';
import { mayBeContent } from '../auth/secret-file.js';
import { DEFAULT_PORTS } from '../settings/groups/listeners.js';
import type { Environment } from '../settings/read.js';
import { Failure } from './failure.js';
import { cannotRead } from './input.js';

export const LISTENERS = {
  client: { flag: '--url', variable: 'SHOAL_URL', defaultUrl: `http://127.0.0.1:${DEFAULT_PORTS.apiAddress}` },
  management: {
    flag: '--mgmt-url',
    variable: 'SHOAL_MGMT_URL',
    defaultUrl: `http://127.0.0.1:${DEFAULT_PORTS.mgmtAddress}`,
  },
};
export type ListenerKind = keyof typeof LISTENERS;

export interface RemoteOptions {
  json?: boolean;
  url?: string;
  mgmtUrl?: string;
  ca?: string;
  cert?: string;
  key?: string;
  /** Milliseconds. */
  timeout: number;
}

/** Where requests go, and as whom. */
export interface Target {
  kind: ListenerKind;
  url: URL;
  /** The flag or variable that gives the URL. */
  urlSource: string;
  /** What to do if no node is there. */
  urlAdvice: string;
  credentials: { header: string; source: string } | undefined;
  tls: Record<'ca' | 'cert' | 'key', Buffer | undefined>;
  timeoutMs: number;
}

export function targetOf(kind: ListenerKind, options: RemoteOptions, env: Environment): Target {
  const { flag, variable, defaultUrl } = LISTENERS[kind];
  const flagged = kind === 'client' ? options.url : options.mgmtUrl;
  const urlSource = flagged === undefined ? variable : flag;
  const given = flagged ?? (env[variable] || undefined);
  // Otherwise a drain that was meant for another machine would hit this one.
  if (given === undefined && kind === 'management' && env.SHOAL_URL && !isDefaultClientUrl(env.SHOAL_URL)) {
    throw new Failure(`SHOAL_URL is set and ${variable} is not; set it to the node's management listener`);
  }
  const cert = readPem('the client certificate', options.cert ?? env.SHOAL_CLIENT_CERT);
  const key = readPem('the client key', options.key ?? env.SHOAL_CLIENT_KEY);
  if (key && !cert) throw new Failure('a client key needs its certificate: --cert or SHOAL_CLIENT_CERT');
  return {
    kind,
    url: parseUrl(given ?? defaultUrl, urlSource),
    urlSource,
    urlAdvice: given === undefined ? `set ${variable} (\`shoal dev\` prints its own)` : `check ${urlSource}`,
    credentials: credentialsOf(env),
    tls: { ca: readPem('the CA file', options.ca ?? env.SHOAL_CA), cert, key: key ?? cert },
    timeoutMs: options.timeout,
  };
}

function isDefaultClientUrl(text: string): boolean {
  return parseUrl(text, 'SHOAL_URL').origin.replace('localhost', '127.0.0.1') === LISTENERS.client.defaultUrl;
}

/** No message repeats the text, which may hold a password. */
function parseUrl(text: string, source: string): URL {
  const whole = text.includes('://') ? text.trim() : `http://${text.trim()}`;
  if (!/^https?:\/\/[^?#]+$/i.test(whole) || !URL.canParse(whole)) {
    throw new Failure(`${source}: expected an http(s) URL without a query, such as http://cache.internal:8080`);
  }
  const url = new URL(whole);
  if (url.username || url.password) {
    throw new Failure(`${source}: a URL takes no credentials; set SHOAL_TOKEN, or SHOAL_USER and SHOAL_PASSWORD`);
  }
  return url;
}

function credentialsOf(env: Environment): Target['credentials'] {
  const { SHOAL_USER: user, SHOAL_PASSWORD: password } = env;
  const token = env.SHOAL_TOKEN?.trim();
  if (token) {
    if (/\p{Cc}/u.test(token)) throw new Failure('SHOAL_TOKEN holds a line break or another control character');
    return { header: bearerHeaderOf(token), source: 'SHOAL_TOKEN' };
  }
  if (!user) return undefined;
  if (!password) throw new Failure('SHOAL_USER needs SHOAL_PASSWORD');
  const header = `Basic ${Buffer.from(`${user}:${password}`).toString('base64')}`;
  return { header, source: 'SHOAL_USER and SHOAL_PASSWORD' };
}

export function readPem(what: string, path: string | undefined): Buffer | undefined {
  if (!path) return undefined;
  try {
    const bytes = readFileSync(path);
    if (!bytes.includes('-----BEGIN')) throw new Error('it is not a PEM file');
    return bytes;
  } catch (error) {
    if (mayBeContent(path)) throw new Failure(`${what}: expected the path of a PEM file, not its content`);
    throw cannotRead(`${what} ${path}`, error);
  }
}
