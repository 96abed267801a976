const MIB = 1024 * 1024;

/** A script holds the node's only thread, and a node that is silent for 150 ms loses its grants. */
export const TIME_MS_MAX = 50;
/** The heap of one run, with values of up to 4 MiB. */
export const MEMORY_BYTES_MAX = 32 * MIB;
/** What a reply or a command may take outside that heap, as a share of it. */
export const MESSAGE_SHARE = 0.5;
/** What each item of a reply or a command counts beyond its bytes. */
export const ITEM_BYTES = 128;
export const REPLY_DEPTH_MAX = 128;
/** An error or a status is cut to this. */
export const LINE_BYTES_MAX = 64 * 1024;
/** As in Redis. */
export const JSON_DEPTH_MAX = 1000;
/** The compiled scripts of all tenants. One that was dropped is compiled again. */
export const COMPILED_BYTES_MAX = 2 * MIB;
/** A heap that grew past this is given back, once no script has needed it for `HEAP_IDLE_MS`. */
export const HEAP_KEPT_BYTES_MAX = MIB;
export const HEAP_IDLE_MS = 5000;

/** Appending to a value takes room for four copies of it. */
export function memoryBytesFor(valueBytesMax: number): number {
  return Math.max(MEMORY_BYTES_MAX, MEMORY_BYTES_MAX / 2 + 4 * valueBytesMax);
}
