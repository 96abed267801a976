import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { bytes } from './format.js';
import { Choice } from './parts.js';
import { hexDump, isJson, layOutJson, textOf } from './values.js';

type Format = 'JSON' | 'Text' | 'Hex';

/** More would make the page crawl. */
const SHOWN_BYTES_MAX = 64 * 1024;
const JSON_PIECES_MAX = 20_000;

function formatsOf(text: string | undefined): [offered: Format[], first: Format] {
  if (text === undefined || text.includes('\0')) return [['Text', 'Hex'], 'Hex'];
  return isJson(text) ? [['JSON', 'Text', 'Hex'], 'JSON'] : [['Text', 'Hex'], 'Text'];
}

function draw(value: Uint8Array, format: Format): { contents: (VNode | string)[] | string; isCut: boolean } {
  const start = value.subarray(0, SHOWN_BYTES_MAX);
  const isCut = start.length < value.length;
  if (format === 'Hex') return { contents: hexDump(start, innerWidth < 640 ? 8 : 16), isCut };
  const text = new TextDecoder().decode(start);
  if (format === 'Text' || isCut) return { contents: text, isCut };
  const pieces = layOutJson(text);
  if (pieces.length > JSON_PIECES_MAX) return { contents: pieces.map((piece) => piece.text).join(''), isCut };
  const colored = pieces.map((piece, index) =>
    piece.kind ? (
      <span key={index} class={`json-${piece.kind}`}>
        {piece.text}
      </span>
    ) : (
      piece.text
    ),
  );
  return { contents: colored, isCut };
}

export function ValueView({ value }: { value: Uint8Array }): VNode {
  const [formats, first] = useMemo(() => formatsOf(textOf(value)), [value]);
  const [chosen, choose] = useState<Format>();
  const format = chosen && formats.includes(chosen) ? chosen : first;
  const { contents, isCut } = useMemo(() => draw(value, format), [value, format]);
  return (
    <>
      <div class="row">
        <h3 class="grow">Value</h3>
        <Choice<Format> label="Show as" options={formats} chosen={format} onChoose={choose} />
      </div>
      {value.length === 0 ? (
        <p class="muted">The value is empty.</p>
      ) : (
        <pre class={format === 'Hex' ? 'hex' : undefined}>{contents}</pre>
      )}
      {isCut && <p class="muted">These are the first {bytes(SHOWN_BYTES_MAX)}. Download the value to see it all.</p>}
    </>
  );
}
