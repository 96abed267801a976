import { suite } from './vitest.config.js';

export default suite({ include: ['test/slow/**/*.test.ts'], testTimeout: 600_000 });
