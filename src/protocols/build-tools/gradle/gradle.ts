import { type PlainTool, WORD_KEYS } from '../plain/tool.js';

export const gradle: PlainTool = {
  name: 'gradle',
  collections: [
    { kind: 'gradle', path: '/', keys: WORD_KEYS, contentType: 'application/vnd.gradle.build-cache-artifact.v2' },
  ],
};
