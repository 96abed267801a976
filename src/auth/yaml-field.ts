import { type Document, isAlias, isMap, isNode, isScalar, isSeq, LineCounter, parseDocument } from 'yaml';
import { SettingError } from '../base/errors.js';

// The parser's own messages quote the text, which may be a secret.
const SYNTAX_HINTS: Readonly<Record<string, string>> = {
  TAB_AS_INDENT: 'indent with spaces, not tabs',
  DUPLICATE_KEY: 'a key is given twice; to add a token, use shoal token --file',
  MULTIPLE_DOCS: 'the file holds more than one document',
  MISSING_CHAR: 'a quote, bracket, comma or colon is missing, or the indentation is uneven',
  BAD_DQ_ESCAPE: 'put a value that holds a backslash in single quotes',
};
const GENERAL_HINT = 'check the indentation, and put a value that holds punctuation in single quotes';

/** Windows editors and PowerShell write UTF-16, or UTF-8 with a byte-order mark. */
export function encodingOf(bytes: Buffer): 'utf-8' | 'utf-16le' | 'utf-16be' {
  const isBigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0;
  const isLittleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0;
  return isBigEndian ? 'utf-16be' : isLittleEndian ? 'utf-16le' : 'utf-8';
}

/** The decoder drops a byte-order mark. */
export function textOf(bytes: Buffer): string {
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/\r\n?/g, '\n');
}

/** What comes along with text copied from a page, and would otherwise cause a puzzling error or a wrong token. */
function refusePasteMarks(text: string): void {
  for (const [index, line] of text.split('\n').entries()) {
    if (line.startsWith('```')) throw new SettingError(`line ${index + 1}: remove the Markdown fence`);
    if (/^[^#]*[\u00a0\u200b]/.test(line)) {
      throw new SettingError(`line ${index + 1}: there is a no-break or zero-width space; type the line again`);
    }
  }
}

/** A value in a YAML file of secrets. Its errors give the line, and never the value. */
export class Field {
  private constructor(
    private readonly file: { document: Document; lines: LineCounter },
    private readonly node: unknown,
    readonly name: string,
    readonly line: number,
  ) {}

  static parse(bytes: Buffer): Field {
    const text = textOf(bytes);
    refusePasteMarks(text);
    const lines = new LineCounter();
    // The failsafe schema keeps every value as text, so a token such as 0012 or 1e3 stays as it was typed.
    const document = parseDocument(text, { schema: 'failsafe', lineCounter: lines, prettyErrors: false });
    const [fault] = [...document.errors, ...document.warnings];
    if (fault !== undefined) {
      const { line } = lines.linePos(fault.pos[0]);
      throw new SettingError(`line ${line}: not valid YAML: ${SYNTAX_HINTS[fault.code] ?? GENERAL_HINT}`);
    }
    return new Field({ document, lines }, undefined, 'the file', 1).child(document.contents, 'the file');
  }

  get isEmpty(): boolean {
    const { node } = this;
    if (!isScalar(node)) return node === null;
    return String(node.value).trim() === '' || (node.type === 'PLAIN' && /^(~|null)$/i.test(String(node.value)));
  }

  get isMap(): boolean {
    return isMap(this.node);
  }

  get isList(): boolean {
    return isSeq(this.node);
  }

  /** `text` drops such spaces. */
  get isPadded(): boolean {
    return isScalar(this.node) && String(this.node.value) !== String(this.node.value).trim();
  }

  fail(complaint: string): never {
    throw new SettingError(`line ${this.line}: ${this.name} ${complaint}`);
  }

  text(): string {
    if (this.isEmpty) this.fail('is empty');
    if (!isScalar(this.node)) this.fail('must be one value; put it in quotes if it starts with a bracket');
    const text = String(this.node.value).trim();
    if (text.includes('\ufffd')) this.fail('is not valid UTF-8; save the file as UTF-8');
    if (/^[“”‘’„]/.test(text)) this.fail('is in typographic quotes; use straight ones');
    if (/^\$\{.*\}$/.test(text)) this.fail('looks like a variable, but variables are not expanded in this file');
    return text;
  }

  /** `parse` throws a `SettingError` that says what it expected. */
  parsed<Value>(parse: (text: string) => Value): Value {
    const text = this.text();
    try {
      return parse(text);
    } catch (error) {
      if (!(error instanceof SettingError)) throw error;
      return this.fail(`is not valid: ${error.message}`);
    }
  }

  items(): Field[] {
    if (this.isEmpty) return [];
    if (!isSeq(this.node)) this.fail('must be a list: [a, b], or lines that start with "- "');
    return this.node.items.map((item) => this.child(item, `an entry of ${this.name}`));
  }

  /** For a map whose keys the user chooses. */
  pairs(): [name: string, value: Field][] {
    if (this.isEmpty) return [];
    if (!isMap(this.node)) this.fail('must hold "key: value" pairs');
    return this.node.items.map(({ key, value }) => {
      const keyField = this.child(key, 'a key');
      return [keyField.text(), keyField.child(value, `an entry of ${this.name}`)];
    });
  }

  fields<Required extends string, Optional extends string>(
    required: readonly Required[],
    optional: readonly Optional[],
  ): Record<Required, Field> & Partial<Record<Optional, Field>> {
    const known: string[] = [...required, ...optional];
    if (this.isEmpty) this.fail('is empty');
    if (!isMap(this.node)) this.fail(`must hold "key: value" pairs, of ${known.join(', ')}`);
    const fields: Record<string, Field> = {};
    for (const { key, value } of this.node.items) {
      const keyField = this.child(key, 'a key');
      const name = keyField.text();
      // A key without a value may be a secret that has slipped out of its place.
      const shown = value !== null && /^[a-z_-]{1,32}$/i.test(name) ? `"${name}" ` : '';
      if (!known.includes(name)) keyField.fail(`${shown}is unknown here; expected ${known.join(', ')}`);
      fields[name] = keyField.child(value, name);
    }
    for (const name of required) if (fields[name] === undefined) this.fail(`has no ${name}`);
    return fields as Record<Required, Field> & Partial<Record<Optional, Field>>;
  }

  private child(node: unknown, name: string): Field {
    const { document, lines } = this.file;
    const line = isNode(node) && node.range ? lines.linePos(node.range[0]).line : this.line;
    const field = new Field(this.file, isAlias(node) ? node.resolve(document) : node, name, line);
    if (field.node === undefined) field.fail('starts with *, so it needs quotes');
    return field;
  }
}
