import type { ArtifactName } from '../../../artifacts/types.js';
import { badRequest } from '../../../net/http/errors.js';
import { percentDecode, queryParameter } from '../../../net/http/query.js';
import type { Namespace } from '../types.js';
import { unprocessable } from './errors.js';

export const KINDS = {
  cas: 'tuist-cas',
  keyValue: 'tuist-keyvalue',
  module: 'tuist-module',
  gradle: 'tuist-gradle',
} as const;

const SEGMENT = /^(?!\.\.?$)[^/\\\0]{1,512}$/;
const KEY_VALUE_ID_LENGTH_MAX = 4096;

function segment(text: string | undefined, what: string): string {
  if (text !== undefined && SEGMENT.test(text)) return text;
  throw unprocessable(`${what} must have 1 to 512 characters, with no slash, backslash or NUL, and not be . or ..`);
}

/** `account/project`, which is the artifacts' team. It is in lower case, as Tuist grants access to it. */
export function projectOf(query: string): string {
  const handles = ['account_handle', 'project_handle'].map((name) => {
    const handle = queryParameter(query, name);
    if (handle === undefined) throw badRequest(`the query needs ${name}`);
    return segment(handle, name);
  });
  return handles.join('/').toLowerCase();
}

function idInPath(path: string): string {
  return percentDecode(path.split('/')[4], 'the id');
}

export function blobName(namespace: Namespace, kind: string, path: string): ArtifactName {
  return { ...namespace, kind, key: segment(idInPath(path), 'the id') };
}

export function moduleName(namespace: Namespace, query: string): ArtifactName {
  const category = segment(queryParameter(query, 'cache_category') ?? 'builds', 'cache_category');
  const [hash, name] = ['hash', 'name'].map((part) => segment(queryParameter(query, part), part));
  return { ...namespace, kind: KINDS.module, key: `${category}/${hash}/${name}` };
}

export function keyValueName(namespace: Namespace, id: unknown): ArtifactName {
  if (typeof id !== 'string' || id === '' || id.length > KEY_VALUE_ID_LENGTH_MAX || !id.isWellFormed()) {
    throw unprocessable(`cas_id must be text of 1 to ${KEY_VALUE_ID_LENGTH_MAX} characters`);
  }
  return { ...namespace, kind: KINDS.keyValue, key: id };
}

export function keyValueNameInPath(namespace: Namespace, path: string): ArtifactName {
  return keyValueName(namespace, idInPath(path));
}
