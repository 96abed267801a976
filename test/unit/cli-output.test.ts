import { expect, onTestFinished, test, vi } from 'vitest';
import { printable } from '../../src/cli/output.js';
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
