import type { RouterContext } from '@koa/router';
import type { ArtifactName, Artifacts } from '../../../artifacts/types.js';
import type { Scope } from '../../../auth/types.js';
import type { Admission } from '../../../net/admission.js';
import type { Reply } from '../../../net/http/reply.js';

/** A build tool whose cache is GET and PUT of opaque bytes. */
export interface PlainTool {
  /** The first part of its paths. */
  name: string;
  collections: readonly Collection[];
  /** The status of an upload that was not stored, if the usual one would fail the tool's build. */
  refusalStatus?(status: number): number;
  /** A base URL may end in an instance name, which then stands before a collection's path. */
  takesInstances?: boolean;
  extraRoutes?: readonly ExtraRoute[];
}

/** Entries of one kind, under one path. */
export interface Collection {
  kind: string;
  /** What stands between the tool's name and the key, with both slashes. */
  path: string;
  keys: KeyRule;
  /** Each instance has entries of its own. Otherwise all share them. */
  isPerInstance?: boolean;
  /** `application/octet-stream` unless given. */
  contentType?: string;
  /** The artifacts as this collection sees them, if it looks inside its entries. */
  checked?(artifacts: Artifacts, admission: Admission): Artifacts;
}

export interface KeyRule {
  pattern: RegExp;
  /** The pattern in words. */
  rule: string;
  hasSlashes?: boolean;
}

/** A further method, on every path of the tool. */
export interface ExtraRoute {
  method: string;
  scope: Scope;
  /** `nameOf` reads the path as one of the tool's first collection, and throws if it is none. */
  answer(context: RouterContext, nameOf: () => ArtifactName, artifacts: Artifacts): Reply | Promise<Reply>;
}

export const WORD_KEYS: KeyRule = { pattern: /^[\w-]{1,256}$/, rule: '1 to 256 letters, digits, - or _' };

/** For tools that spread their entries over folders. The whole path is the key, so any layout or prefix works. */
export const PATH_KEYS: KeyRule = {
  pattern: /^\P{Cc}{1,512}(?<!\/)$/u,
  rule: 'a path of 1 to 512 characters, with no control characters and no slash at its end',
  hasSlashes: true,
};
