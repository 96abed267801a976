import type { Environment } from '../../../settings/read.js';
import { Failure } from '../../failure.js';

const DEFAULT_PORT = 6379;

export interface RedisAddress {
  host: string;
  port: number;
  isTls: boolean;
  /** Empty for the default user. */
  user: string;
  password: string | undefined;
  /** Undefined for all. */
  db: number | undefined;
}

export const isRedisUrl = (text: string): boolean => /^\s*rediss?:\/\//i.test(text);

/** No message repeats the text, which may hold a password. */
export function parseRedisUrl(text: string, env: Environment): RedisAddress {
  const url = isRedisUrl(text) && !/[?#]/.test(text) && URL.canParse(text) ? new URL(text) : undefined;
  const path = url && /^(?:\/(\d{1,9})?)?$/.exec(url.pathname);
  if (!url?.hostname || !path) {
    throw new Failure(
      '--from: expected redis://[user:password@]host[:port][/db] or rediss://…, with any / ? # or % in the password percent-encoded',
    );
  }
  // As for redis-cli, a lone word before the @ is the password.
  const isLoneWord = url.password === '' && !text.includes(':@');
  const [user, password] = (isLoneWord ? ['', url.username] : [url.username, url.password]).map(decode);
  return {
    host: url.hostname.replace(/^\[|\]$/g, ''),
    port: url.port === '' ? DEFAULT_PORT : Number(url.port),
    isTls: url.protocol === 'rediss:',
    user,
    password: password || env.REDISCLI_AUTH || undefined,
    db: path[1] === undefined ? undefined : Number(path[1]),
  };
}

function decode(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Failure('--from: the user or password is not percent-encoded UTF-8; write % as %25');
  }
}
