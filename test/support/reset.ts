// A worker runs one file after another. Vitest restores spies between them, and this restores the rest.
import { afterAll, vi } from 'vitest';

afterAll(() => {
  vi.clearAllMocks();
  vi.useRealTimers();
  vi.unstubAllEnvs();
  vi.unstubAllGlobals();
});
