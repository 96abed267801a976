/** All of a stream. It stops reading, and throws what `tooLong` gives, once there are more than `bytesMax`. */
export async function readAtMost(
  stream: AsyncIterable<Uint8Array> | null,
  bytesMax: number,
  tooLong = (): Error => new Error(`there is more than the limit of ${bytesMax} bytes`),
): Promise<Buffer> {
  const chunks: Uint8Array[] = [];
  let bytes = 0;
  for await (const chunk of stream ?? []) {
    bytes += chunk.length;
    if (bytes > bytesMax) throw tooLong();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
