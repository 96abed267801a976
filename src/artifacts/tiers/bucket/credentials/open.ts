import { SettingError } from '../../../../base/errors.js';
import type { Log } from '../../../../base/log.js';
import type { Runtime } from '../../../../base/runtime.js';
import { regionInHost } from '../endpoint.js';
import { fixedCredentials } from './fixed.js';
import { RenewingCredentials } from './renewing.js';
import { instanceRole, namedRole, type Variables } from './roles.js';
import type { Credentials, Keys } from './types.js';

export interface BucketAccess {
  region: string;
  credentials: Credentials;
}

/**
 * Chooses in the order of the AWS SDKs: keys, web identity, container, instance. It makes no network call: the first
 * request does. Rejects with a `SettingError`, which never shows a value.
 */
export async function openCredentials(url: string, env: Variables, runtime: Runtime, log: Log): Promise<BucketAccess> {
  const ownRegion = read(env, 'AWS_REGION', /^[\w-]+$/) ?? read(env, 'AWS_DEFAULT_REGION', /^[\w-]+$/);
  // EKS sets AWS_REGION to the pod's region, which need not be the bucket's.
  const region = regionInHost(new URL(url).hostname) ?? ownRegion ?? 'us-east-1';
  const keys = keysIn(env);
  if (keys && keys.sessionToken === undefined) return { region, credentials: fixedCredentials(keys) };

  const named = await namedRole(env, ownRegion ?? region).catch((error): undefined => {
    // The keys work, so a fault of the role that would follow them does not stop the start.
    if (!keys || !(error instanceof SettingError)) throw error;
    log.warn({}, error.message);
  });
  const renewing = named && new RenewingCredentials(named, runtime, log);
  if (keys && !renewing)
    log.warn({}, 'AWS_SESSION_TOKEN cannot be renewed, so the bucket is lost when it expires; use a role');
  if (keys) return { region, credentials: fixedCredentials(keys, renewing) };
  if (renewing) return { region, credentials: renewing };

  if (!/^(false)?$/i.test(env.AWS_EC2_METADATA_DISABLED ?? '')) {
    throw new SettingError(
      "SHOAL_S3_URL needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or a role. AWS_EC2_METADATA_DISABLED rules out the instance's",
    );
  }
  if (env.AWS_PROFILE) log.warn({}, "AWS_PROFILE gives shoal no keys, so it uses the instance's role");
  return { region, credentials: new RenewingCredentials(await instanceRole(), runtime, log) };
}

function keysIn(env: Variables): Keys | undefined {
  const accessKeyId = read(env, 'AWS_ACCESS_KEY_ID');
  const secretAccessKey = read(env, 'AWS_SECRET_ACCESS_KEY', /^.+$/);
  if (accessKeyId === undefined && secretAccessKey === undefined) return undefined;
  if (accessKeyId === undefined || secretAccessKey === undefined) {
    throw new SettingError('SHOAL_S3_URL needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and only one is set');
  }
  return { accessKeyId, secretAccessKey, sessionToken: read(env, 'AWS_SESSION_TOKEN') };
}

function read(env: Variables, name: string, pattern = /^[\x21-\x7e]+$/): string | undefined {
  const text = env[name]?.trim() || undefined;
  if (text === undefined || pattern.test(text)) return text;
  throw new SettingError(`${name}: it holds a space or another character that cannot be part of it`);
}
