// The AWS SDK's providers. Each is loaded only by the node that uses it, and asks nobody until `assume`.
import { accessSync, constants } from 'node:fs';
import { SettingError } from '../../../../base/errors.js';
import { ignore } from '../../../../base/runtime.js';
import type { Keys, Role } from './types.js';

export type Variables = Readonly<Record<string, string | undefined>>;

type Provider = () => Promise<Keys>;

/** The SDK would write to the console, between the JSON lines of the log. */
const logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };
const STS_TIMEOUT_MS = 4000;

/** The role that the platform's variables name, if they name one. Throws a `SettingError`. */
export async function namedRole(env: Variables, region: string): Promise<Role | undefined> {
  if (env.AWS_WEB_IDENTITY_TOKEN_FILE) return webIdentityRole(env, region);
  if (env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI || env.AWS_CONTAINER_CREDENTIALS_FULL_URI) return containerRole(env);
  return undefined;
}

async function webIdentityRole(env: Variables, region: string): Promise<Role> {
  if (!env.AWS_ROLE_ARN) throw new SettingError('AWS_WEB_IDENTITY_TOKEN_FILE needs AWS_ROLE_ARN');
  checkReadable(env, 'AWS_WEB_IDENTITY_TOKEN_FILE');
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  // The provider would load its client later, when the node has already measured itself and shared out its memory.
  const [{ fromTokenFile }, { getDefaultRoleAssumerWithWebIdentity }] = await Promise.all([
    import('@aws-sdk/credential-provider-web-identity'),
    import('@aws-sdk/nested-clients/sts'),
  ]);
  const options = {
    webIdentityTokenFile: env.AWS_WEB_IDENTITY_TOKEN_FILE,
    roleArn: env.AWS_ROLE_ARN,
    roleSessionName: env.AWS_ROLE_SESSION_NAME || 'shoal',
    roleAssumerWithWebIdentity: getDefaultRoleAssumerWithWebIdentity({
      region,
      requestHandler: { connectionTimeout: STS_TIMEOUT_MS, socketTimeout: STS_TIMEOUT_MS },
      logger,
    }),
  };
  return roleOf('the role in AWS_ROLE_ARN', () => fromTokenFile(options));
}

async function containerRole(env: Variables): Promise<Role> {
  checkReadable(env, 'AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE');
  const { fromHttp } = await import('@aws-sdk/credential-provider-http');
  const newProvider = (): Provider =>
    fromHttp({
      awsContainerCredentialsRelativeUri: env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI ?? '',
      awsContainerCredentialsFullUri: env.AWS_CONTAINER_CREDENTIALS_FULL_URI ?? '',
      awsContainerAuthorizationToken: env.AWS_CONTAINER_AUTHORIZATION_TOKEN ?? '',
      awsContainerAuthorizationTokenFile: env.AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE ?? '',
      maxRetries: 0,
      logger,
    });
  try {
    newProvider();
    return roleOf("the container's role", newProvider);
  } catch {
    throw new SettingError(
      env.AWS_CONTAINER_CREDENTIALS_RELATIVE_URI
        ? 'AWS_CONTAINER_CREDENTIALS_RELATIVE_URI: expected a path that starts with /'
        : "AWS_CONTAINER_CREDENTIALS_FULL_URI: expected an https URL, or an http one on loopback or of ECS's or EKS's agent",
    );
  }
}

export async function instanceRole(): Promise<Role> {
  const { fromInstanceMetadata } = await import('@smithy/credential-provider-imds');
  return roleOf("the instance's role", () => fromInstanceMetadata({ logger }));
}

function checkReadable(env: Variables, variable: string): void {
  try {
    if (env[variable]) accessSync(env[variable], constants.R_OK);
  } catch (error) {
    throw new SettingError(`${variable}: cannot read the file: ${(error as NodeJS.ErrnoException).code}`);
  }
}

/** Each call makes a new provider. A used one answers from its own cache, and would hide a failed renewal for minutes. */
function roleOf(name: string, newProvider: () => Provider): Role {
  async function assume(): Promise<Keys> {
    const provider = newProvider();
    const { accessKeyId, secretAccessKey, sessionToken, expiration } = await provider().catch((error) => {
      throw new Error(causeOf(error));
    });
    // These go into headers, and Node's error for a bad header would quote them.
    const isText = [accessKeyId, sessionToken ?? 'none'].every((text) => /^[\x21-\x7e]+$/.test(text));
    if (!isText || Number.isNaN(expiration?.getTime())) throw new Error('its answer holds no usable keys');
    return { accessKeyId, secretAccessKey, sessionToken, expiration };
  }
  return { name, assume };
}

interface ProviderError extends Error {
  Code?: unknown;
  statusCode?: number;
  $metadata?: { httpStatusCode?: number };
}

/** Takes only codes from the error, because its message can quote an answer that holds keys. */
function causeOf({ message, name, Code, statusCode, $metadata }: ProviderError): string {
  const status = $metadata?.httpStatusCode ?? statusCode ?? Number(/status: (\d{3})\b/.exec(message)?.[1]);
  const code = /^\w{1,64}$/.exec(String(Code ?? ''))?.[0];
  if (status >= 300) return `it answered ${status}${code ? ` ${code}` : ''}`;
  const systemCode = /\bE(?:CONN[A-Z]+|[A-Z]+UNREACH|NOTFOUND|AI_AGAIN|NOENT|ACCES|ISDIR)\b/.exec(message)?.[0];
  if (systemCode) return `the request failed with ${systemCode}`;
  if (/timeout|timed out/i.test(`${name} ${message}`)) return 'no answer in time';
  if (/^Unable to connect/.test(message)) return 'no connection to the metadata service';
  return /certificate/i.test(message) ? 'its certificate is not trusted' : 'its answer holds no usable keys';
}
