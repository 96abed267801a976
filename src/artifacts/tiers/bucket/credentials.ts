import { SettingError } from '../../../base/errors.js';

export interface Credentials {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string;
  region: string;
}

/** From the variables alone: no file is read and no metadata service is asked. No message shows a value. */
export function credentialsOf(env: Readonly<Record<string, string | undefined>>): Credentials {
  function read(name: string, pattern = /^[\x21-\x7e]+$/): string | undefined {
    const text = env[name]?.trim() || undefined;
    if (text === undefined || pattern.test(text)) return text;
    throw new SettingError(`${name}: it holds a space or another character that cannot be part of it`);
  }
  const accessKeyId = read('AWS_ACCESS_KEY_ID');
  const secretAccessKey = read('AWS_SECRET_ACCESS_KEY', /^.+$/);
  if (accessKeyId === undefined || secretAccessKey === undefined) {
    throw new SettingError('SHOAL_S3_URL needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY');
  }
  const region = read('AWS_REGION', /^[\w-]+$/) ?? read('AWS_DEFAULT_REGION', /^[\w-]+$/) ?? 'us-east-1';
  return { accessKeyId, secretAccessKey, sessionToken: read('AWS_SESSION_TOKEN'), region };
}
