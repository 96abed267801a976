import { ByteGate } from './byte-gate.js';
import { CHUNK_BYTES, WINDOW_CHUNKS } from './messages.js';

/** Uploads that stream through one node at once. The others wait, with their bytes still in their sockets. */
const STREAMS_MAX = 32;
/** Shared among the streams, so that a few have a whole window each, and many have one chunk each. */
const SPARE_CHUNKS_MAX = 4 * (WINDOW_CHUNKS - 1);
const SHORT_BODIES_BYTES_MAX = 8 * 1024 * 1024;

/**
 * Bounds the memory that uploads use on their way through this node, which the store's budget does not see.
 * An upload takes its turn here before it holds room on any node, so this adds no circle of waiting.
 */
export class UploadBuffers {
  /** For bodies of a known size within one chunk, which should not queue behind long ones. */
  readonly shortBodies = new ByteGate(SHORT_BODIES_BYTES_MAX);
  private readonly streams = new ByteGate(STREAMS_MAX * CHUNK_BYTES);
  private readonly idle: Uint8Array[] = [];
  private sparesInUse = 0;

  /** Waits its turn, then lends `use` a list of one chunk buffer. `widen` adds what can be spared to the list. */
  async stream<T>(
    signal: AbortSignal | undefined,
    use: (buffers: readonly Uint8Array[], widen: () => void) => Promise<T>,
  ): Promise<T> {
    const endTurn = await this.streams.take(CHUNK_BYTES, signal);
    const buffers = [this.buffer()];
    const widen = (): void => {
      for (; buffers.length < WINDOW_CHUNKS && this.sparesInUse < SPARE_CHUNKS_MAX; this.sparesInUse++) {
        buffers.push(this.buffer());
      }
    };
    try {
      return await use(buffers, widen);
    } finally {
      this.sparesInUse -= buffers.length - 1;
      this.idle.push(...buffers);
      endTurn();
    }
  }

  private buffer(): Uint8Array {
    return this.idle.pop() ?? Buffer.allocUnsafeSlow(CHUNK_BYTES);
  }
}
