import { suite } from './vitest.config.js';

export default suite({ include: ['test/external/**/*.test.ts'], testTimeout: 300_000 });
