import { PATH_KEYS, type PlainTool } from '../plain/tool.js';

export const ccache: PlainTool = {
  name: 'ccache',
  collections: [{ kind: 'ccache', path: '/', keys: PATH_KEYS }],
};
