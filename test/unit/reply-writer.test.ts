import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ReplyWriter } from '../../src/net/http/lane/reply-writer.js';

test('the ETag is the version to the digit', () => {
  const writer = new ReplyWriter(5000);
  const examples = [[1], [1e8 - 1], [1e8], [1_797_999_999_999_999], [1_798_000_000_000_007], [Number.MAX_SAFE_INTEGER]];
  fc.assert(
    fc.property(fc.maxSafeNat(), (version) => {
      const written = writer.encode({ status: 200, headers: [], body: '', version }, false, false);
      expect(written.join('')).toContain(`\r\nETag: "${version}"\r\n`);
    }),
    { seed: 1, examples },
  );
});
