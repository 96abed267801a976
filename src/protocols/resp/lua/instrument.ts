// Rewrites a WebAssembly module so that every loop in it counts its turns.
//
// Lua's own hook runs only between Lua instructions, so it cannot stop a pattern match, a sort or the compiler. With
// the count in the machine code, nothing that a script can reach runs unwatched.
// The format is in https://webassembly.github.io/spec/core/binary/.

const HEADER_BYTES = 8;
const [GLOBAL_SECTION, CODE_SECTION] = [6, 10];
const [LOOP, IF, END, BR_TABLE, CALL, CALL_INDIRECT] = [0x03, 0x04, 0x0b, 0x0e, 0x10, 0x11];
const [GLOBAL_GET, GLOBAL_SET, I32_CONST, F32_CONST, F64_CONST] = [0x23, 0x24, 0x41, 0x43, 0x44];
const [I32_EQZ, I32_SUB, I32, NO_RESULT, MUTABLE] = [0x45, 0x6b, 0x7f, 0x40, 1];

/** The first and last opcode of a range, and how many variable-length integers follow each. */
const OPERAND_RANGES = [
  [0x00, 0x01, 0],
  [0x02, 0x04, 1],
  [0x05, 0x05, 0],
  [END, END, 0],
  [0x0c, 0x0d, 1],
  [0x0f, 0x0f, 0],
  [CALL, CALL, 1],
  [CALL_INDIRECT, CALL_INDIRECT, 2],
  [0x1a, 0x1b, 0],
  [0x20, GLOBAL_SET, 1],
  [0x28, 0x3e, 2],
  [0x3f, 0x42, 1],
  [I32_EQZ, 0xc4, 0],
];
const OPERANDS = new Int8Array(256).fill(-1);
for (const [first, last, count] of OPERAND_RANGES) OPERANDS.fill(count, first, last + 1);

class Reader {
  at = 0;

  constructor(readonly bytes: Uint8Array) {}

  get isDone(): boolean {
    return this.at >= this.bytes.length;
  }

  integer(): number {
    let value = 0;
    for (let shift = 0; ; shift += 7) {
      const byte = this.bytes[this.at++];
      value |= (byte & 0x7f) << shift;
      if (!(byte & 0x80)) return value;
    }
  }

  /** Bytes that follow their length. */
  sized(): Uint8Array {
    const length = this.integer();
    this.at += length;
    return this.bytes.subarray(this.at - length, this.at);
  }

  /** Skips an instruction and gives its opcode. */
  instruction(): number {
    const opcode = this.bytes[this.at++];
    let operands = OPERANDS[opcode];
    if (opcode === BR_TABLE) operands = this.integer() + 1;
    else if (opcode === F32_CONST) this.at += 4;
    else if (opcode === F64_CONST) this.at += 8;
    else if (operands < 0) throw new Error(`the Lua module has the unknown opcode ${opcode}`);
    for (; operands > 0; operands--) this.integer();
    return opcode;
  }
}

function integer(value: number): number[] {
  return value < 0x80 ? [value] : [(value & 0x7f) | 0x80, ...integer(value >>> 7)];
}

function sized(parts: Uint8Array[]): Uint8Array[] {
  const bytes = Buffer.concat(parts);
  return [Uint8Array.from(integer(bytes.length)), bytes];
}

function withCountInLoops(body: Uint8Array, count: Uint8Array): Uint8Array[] {
  const reader = new Reader(body);
  const localGroups = reader.integer();
  for (let field = 0; field < 2 * localGroups; field++) reader.integer();
  const parts: Uint8Array[] = [];
  let copied = 0;
  while (!reader.isDone) {
    if (reader.instruction() !== LOOP) continue;
    parts.push(body.subarray(copied, reader.at), count);
    copied = reader.at;
  }
  return [...parts, body.subarray(copied)];
}

/**
 * `refill` is the index of an imported function. It is called when the count reaches zero, and gives the next count.
 * The module must have globals of its own and import none.
 */
export function countLoops(module: Uint8Array, refill: number): Uint8Array {
  const reader = new Reader(module.subarray(HEADER_BYTES));
  const output = [module.subarray(0, HEADER_BYTES)];
  let counter: number[] = [];
  while (!reader.isDone) {
    const id = reader.integer();
    const section = new Reader(reader.sized());
    let parts = [section.bytes];
    if (id === GLOBAL_SECTION) {
      const globals = section.integer();
      counter = integer(globals);
      const added = Uint8Array.of(I32, MUTABLE, I32_CONST, 0, END);
      parts = [Uint8Array.from(integer(globals + 1)), section.bytes.subarray(section.at), added];
    } else if (id === CODE_SECTION) {
      const [get, set] = [GLOBAL_GET, GLOBAL_SET].map((opcode) => [opcode, ...counter]);
      // if (counter == 0) counter = refill(); counter -= 1;
      const count = Uint8Array.from(
        [get, I32_EQZ, IF, NO_RESULT, CALL, integer(refill), set, END, get, I32_CONST, 1, I32_SUB, set].flat(),
      );
      parts = [Uint8Array.from(integer(section.integer()))];
      while (!section.isDone) parts.push(...sized(withCountInLoops(section.sized(), count)));
    }
    output.push(Uint8Array.of(id), ...sized(parts));
  }
  return Buffer.concat(output);
}
