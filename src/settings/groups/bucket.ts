import { bucketRootOf, seemsVirtualHosted } from '../../artifacts/tiers/bucket/endpoint.js';
import { SettingError } from '../../base/errors.js';
import { duration } from '../parsers.js';
import type { SettingGroup } from '../setting.js';

/** S3 allows a key 1,024 bytes, and ours add up to 270 to the prefix. */
const PREFIX_LENGTH_MAX = 512;

/** Gives the URL without a slash at its end. */
function bucketUrl(text: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) {
    throw new SettingError('expected an http(s) URL, such as https://my-bucket.s3.eu-west-1.amazonaws.com/shoal');
  }
  if (url.username || url.password || url.search || url.hash) {
    throw new SettingError(
      'expected no credentials, query or fragment; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY',
    );
  }
  const path = url.pathname.replace(/\/+$/, '');
  if (path === '' && !seemsVirtualHosted(url.hostname)) {
    throw new SettingError('expected a path: http(s)://host/bucket/prefix, or http(s)://bucket.host/prefix');
  }
  if (!/^(\/[\w.=-]+)*$/.test(path) || path.length > PREFIX_LENGTH_MAX) {
    throw new SettingError(
      `expected a bucket and prefix of up to ${PREFIX_LENGTH_MAX} letters, digits and ". _ = - /"`,
    );
  }
  return bucketRootOf(url) + path;
}

export const bucket = {
  title: 'Bucket',
  settings: {
    bucketUrl: {
      name: 'S3_URL',
      argument: 'url',
      help: 'Also keeps artifacts in an S3 bucket: `http(s)://bucket.host/prefix` or `http(s)://host/bucket/prefix`. Credentials come from `AWS_ACCESS_KEY_ID` and `AWS_SECRET_ACCESS_KEY`, or else from the role of the pod, container or instance.',
      parse: bucketUrl,
    },
    bucketTimeoutMs: {
      name: 'S3_TIMEOUT',
      argument: 'duration',
      help: 'How long a read waits for the bucket before it counts as a miss.',
      parse: duration('100ms', '1m'),
      default: '2s',
    },
  },
} satisfies SettingGroup;
