import { expect, onTestFinished, test, vi } from 'vitest';
import { printable } from '../../src/cli/output.js';
import { screenOf } from '../../src/cli/top-screen.js';
import { Progress } from '../../src/cli/transfer/progress.js';

test("others' text can neither steer the terminal nor reverse a line, and JSON stays JSON", () => {
  const text = 'a\u001b[2J\n\u202eé';
  expect(printable(text)).toBe('a\\u001b[2J\\u000a\\u202eé');
  expect(JSON.parse(printable(JSON.stringify(text)))).toBe(text);
});

test('nor can the names in a line of progress, which come from a Redis server', () => {
  vi.useFakeTimers();
  const write = vi.spyOn(process.stderr, 'write').mockReturnValue(true);
  onTestFinished(() => void vi.useRealTimers().restoreAllMocks());
  const progress = new Progress(() => 'skipped \u001b[2J', false, false);
  vi.advanceTimersToNextTimer();
  progress.stop();
  expect(write.mock.calls).toEqual([['skipped \\u001b[2J\n']]);
});

test.each([
  [1, /: 1 key,.*\n.*: 1 read,.* 1 eviction$/],
  [2000, /: 2,000 keys,.*\n.*: 2,000 reads,.* 2,000 evictions$/],
])('shoal top words a count of %d', (count, summary) => {
  const total = { keys: count, bytes: 1, memory_bytes: 1, hits: count, misses: 0, hit_rate: 1, evictions: count };
  const lines = screenOf({
    ...{ tenant: 'default', prefix: '', node: 'a', total, window_seconds: 60, hot_window_seconds: 60 },
    ...{ hot: [], big: [], prefixes: [], other_prefixes: null, curve: [], estimated: [], partial_nodes: [] },
    miss_causes: { never_stored: 0, expired: 0, evicted: 0, purged: 0, deleted: 0, unknown: 0 },
  });
  expect(lines.slice(0, 2).join('\n')).toMatch(summary);
});
