import { noteGarbage } from '../base/garbage.js';

// A block is 32 words: the address of the list's block before it, and 31 hashes. Addresses count words.
const BLOCK_WORDS = 32;
const HASHES_PER_BLOCK = BLOCK_WORDS - 1;
const CHUNK_SHIFT = 13;
const CHUNK_WORDS = 1 << CHUNK_SHIFT;

export interface HashList {
  length: number;
  lastBlock: number;
}

export const emptyList = (): HashList => ({ length: 0, lastBlock: -1 });

/** Holds many lists of hashes in little more than four bytes a hash. Free blocks are used again. */
export class HashLists {
  private readonly chunks: Int32Array[] = [];
  private firstUntouched = 0;
  private firstFree = -1;

  push(list: HashList, hash: number): void {
    const place = list.length++ % HASHES_PER_BLOCK;
    if (place === 0) {
      const block = this.allocate();
      this.write(block, list.lastBlock);
      list.lastBlock = block;
    }
    this.write(list.lastBlock + 1 + place, hash);
  }

  last(list: HashList): number | undefined {
    return list.length === 0 ? undefined : this.read(list.lastBlock + 1 + ((list.length - 1) % HASHES_PER_BLOCK));
  }

  /** Removes up to `count` hashes from the list. */
  take(list: HashList, count: number): number[] {
    const hashes: number[] = [];
    while (hashes.length < count && list.length > 0) hashes.push(this.pop(list));
    return hashes;
  }

  /** About `count` hashes, from all over the list. */
  sample({ length, lastBlock }: HashList, count: number): number[] {
    const stride = Math.max(1, Math.floor(length / count));
    const hashes: number[] = [];
    let block = lastBlock;
    let blockStart = length - 1 - ((length - 1) % HASHES_PER_BLOCK);
    for (let index = length - 1; index >= 0; index -= stride) {
      for (; index < blockStart; blockStart -= HASHES_PER_BLOCK) block = this.read(block);
      hashes.push(this.read(block + 1 + index - blockStart));
    }
    return hashes;
  }

  private pop(list: HashList): number {
    const block = list.lastBlock;
    const place = --list.length % HASHES_PER_BLOCK;
    if (place === 0) {
      list.lastBlock = this.read(block);
      this.write(block, this.firstFree);
      this.firstFree = block;
    }
    return this.read(block + 1 + place);
  }

  private allocate(): number {
    const block = this.firstFree;
    if (block >= 0) {
      this.firstFree = this.read(block);
      return block;
    }
    if (this.firstUntouched % CHUNK_WORDS === 0) {
      this.chunks.push(new Int32Array(CHUNK_WORDS));
      // It is dropped with its index, which on a busy node is soon.
      noteGarbage(CHUNK_WORDS * 4);
    }
    this.firstUntouched += BLOCK_WORDS;
    return this.firstUntouched - BLOCK_WORDS;
  }

  private read(address: number): number {
    return this.chunks[address >>> CHUNK_SHIFT][address & (CHUNK_WORDS - 1)];
  }

  private write(address: number, word: number): void {
    this.chunks[address >>> CHUNK_SHIFT][address & (CHUNK_WORDS - 1)] = word;
  }
}
