import { expect, test } from 'vitest';
import { printable } from '../../src/cli/output.js';

test("others' text can neither steer the terminal nor reverse a line, and JSON stays JSON", () => {
  const text = 'a\u001b[2J\n\u202eé';
  expect(printable(text)).toBe('a\\u001b[2J\\u000a\\u202eé');
  expect(JSON.parse(printable(JSON.stringify(text)))).toBe(text);
});
