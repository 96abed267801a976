import { defineConfig } from 'vitest/config';
import { shared } from './vitest.config.js';

export default defineConfig({ test: { ...shared, include: ['test/slow/**/*.test.ts'], testTimeout: 600_000 } });
