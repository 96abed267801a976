import type { Permit } from '../base/limiter.js';

/** While others wait, the client must take a slice in each such span. */
const SLICE_BYTES = 256 * 1024;
const SLICE_MS = 10_000;

/** A socket or a response. */
export interface Recipient {
  readonly destroyed: boolean;
  write(bytes: Uint8Array, done: (error?: Error | null) => void): unknown;
  destroy(): unknown;
  on(event: 'close', listener: () => void): unknown;
  off(event: 'close', listener: () => void): unknown;
}

/** Writes a large body in slices, because one write would not show whether the client is still reading. */
export function pour(body: Uint8Array, client: Recipient, permit: Permit | undefined): Promise<void> {
  return new Promise((resolve) => {
    let sentBytes = 0;
    const finish = (): void => {
      client.off('close', finish);
      resolve();
    };
    const writeNext = (error?: Error | null): void => {
      if (error) client.destroy();
      if (client.destroyed || sentBytes >= body.length) {
        finish();
        return;
      }
      permit?.awaitClient(SLICE_MS, () => client.destroy());
      sentBytes += SLICE_BYTES;
      client.write(body.subarray(sentBytes - SLICE_BYTES, sentBytes), writeNext);
    };
    client.on('close', finish);
    writeNext();
  });
}
