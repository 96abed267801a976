// The browser code imports this file, so it imports nothing.

/** The kinds of artifact that the console shows. Parts of unfinished uploads are not among them. */
export const KINDS: ReadonlyMap<string, { tool: string; part?: string }> = new Map([
  ['turbo', { tool: 'Turborepo' }],
  ['nx', { tool: 'Nx' }],
  ['gradle', { tool: 'Gradle' }],
  ['bazel-action', { tool: 'Bazel', part: 'actions' }],
  ['bazel-blob', { tool: 'Bazel', part: 'blobs' }],
  ['ccache', { tool: 'ccache' }],
  ['sccache', { tool: 'sccache' }],
  ['buck', { tool: 'Buck', part: 'rule keys' }],
  ['buck-shared', { tool: 'Buck', part: 'shared entries' }],
  ['tuist-module', { tool: 'Tuist', part: 'modules' }],
  ['tuist-cas', { tool: 'Tuist', part: 'Xcode outputs' }],
  ['tuist-keyvalue', { tool: 'Tuist', part: 'Xcode keys' }],
  ['tuist-gradle', { tool: 'Tuist', part: 'Gradle' }],
]);
