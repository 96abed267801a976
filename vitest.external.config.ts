import { EXTERNAL, suite } from './vitest.config.js';

export default suite({ include: EXTERNAL, testTimeout: 300_000, hookTimeout: 300_000 });
