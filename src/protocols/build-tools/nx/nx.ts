import { type PlainTool, WORD_KEYS } from '../plain/tool.js';

export const nx: PlainTool = {
  name: 'nx',
  collections: [{ kind: 'nx', path: '/v1/cache/', keys: WORD_KEYS }],
  // Nx passes over a 403, but fails the run for most other refusals. Wrong credentials should be seen.
  refusalStatus: (status) => (status === 401 ? status : 403),
};
