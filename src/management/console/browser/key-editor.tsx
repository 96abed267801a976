import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { messageOf } from './api.js';
import { timeLeft, useTicks } from './countdown.js';
import { Dialog } from './dialog.js';
import { bytes } from './format.js';
import { useTyped } from './hooks.js';
import { createKey, type Entry, editKey, type Stored } from './key-changes.js';
import { Choice, Notice } from './parts.js';
import { parseTtl } from './ttl.js';
import { bytesOfHex, hexOf, isPlainText, textOf } from './values.js';

const TYPED_BYTES_MAX = 256 * 1024;

type Format = 'Text' | 'Hex' | 'File';

interface Draft {
  format: Format;
  text: string;
  /** What the File format stores. */
  blob?: Blob;
}

function draftOf(value: Uint8Array<ArrayBuffer>): Draft {
  if (value.length > TYPED_BYTES_MAX) return { format: 'File', text: '', blob: new Blob([value]) };
  const text = textOf(value);
  return isPlainText(text) ? { format: 'Text', text } : { format: 'Hex', text: hexOf(value) };
}

async function bytesOf({ format, text, blob }: Draft): Promise<Uint8Array<ArrayBuffer>> {
  if (format === 'File') return new Uint8Array((await blob?.arrayBuffer()) ?? []);
  return format === 'Hex' ? bytesOfHex(text) : new TextEncoder().encode(text);
}

/** The same bytes in another format. Throws where that would change them. */
async function convert(draft: Draft, format: Format): Promise<Draft> {
  const value = await bytesOf(draft);
  if (format === 'File') return { format, text: '', blob: new Blob([value]) };
  const natural = draftOf(value);
  if (natural.format === 'File') throw new Error(`a value over ${bytes(TYPED_BYTES_MAX)} can only be given as a file`);
  if (format === 'Hex') return { format, text: hexOf(value) };
  if (natural.format !== 'Text') throw new Error('these bytes are not plain text, so they stay as they are');
  return natural;
}

/** A field shows no line break, and spaces around a comma mean nothing. */
const shownTag = (tag: string): string => tag.replace(/[\r\n]/g, '').trim();
const shownTags = (tags: readonly string[] = []): string => tags.map(shownTag).join(', ');

/** A tag that is left as it was shown keeps its exact text. */
function tagsOf(text: string, known: readonly string[] = []): string[] {
  return text
    .split(',')
    .map(shownTag)
    .filter(Boolean)
    .flatMap((tag) => {
      const exact = known.filter((each) => shownTag(each) === tag);
      return exact.length > 0 ? exact : [tag];
    });
}

interface TtlProps {
  deadlineMs: number | undefined;
  /** Undefined until the field is edited. */
  typed: string | undefined;
  onType(text: string): void;
}

function TtlField({ deadlineMs, typed, onType }: TtlProps): VNode {
  /** The countdown stops while the field has the focus. */
  const [held, hold] = useState<string>();
  const isCounting = deadlineMs !== undefined && typed === undefined;
  useTicks(isCounting);
  return (
    <label class="field">
      TTL
      <input
        placeholder="No expiry; or 30s, 5 min, 2h30m, 1d"
        value={typed ?? held ?? (isCounting ? timeLeft(deadlineMs) : '')}
        onFocus={({ currentTarget }) => hold(currentTarget.value)}
        onBlur={() => hold(undefined)}
        onInput={({ currentTarget }) => onType(currentTarget.value)}
      />
    </label>
  );
}

interface EditorProps {
  /** Empty for database 0. */
  db: string;
  /** Missing for a new key. */
  stored?: Stored;
  onSaved(key: string): void;
  onClose(): void;
}

export function KeyEditor({ db, stored, onSaved, onClose }: EditorProps): VNode {
  const [draft, setDraft] = useState(() => draftOf(stored?.value ?? new Uint8Array()));
  const [fault, setFault] = useState<string>();
  const typedKey = useTyped('');
  const typedTags = useTyped(shownTags(stored?.tags));
  const [typedTtl, typeTtl] = useState<string>();
  const key = stored?.key ?? typedKey.value;

  async function save(): Promise<void> {
    const ttlMs = parseTtl(typedTtl ?? '');
    const tags = tagsOf(typedTags.value, stored?.tags);
    const value = await bytesOf(draft);
    if (!stored) return createKey({ db, key }, { value, ttlMs, tags });
    const edits: Partial<Entry> = {};
    if (value.length !== stored.value.length || value.some((byte, at) => byte !== stored.value[at]))
      edits.value = value;
    if (typedTtl !== undefined) edits.ttlMs = ttlMs;
    if (typedTags.value !== shownTags(stored.tags)) edits.tags = tags;
    return editKey(db, stored, edits);
  }

  async function choose(format: Format): Promise<void> {
    try {
      setDraft(await convert(draft, format));
      setFault(undefined);
    } catch (error) {
      setFault(messageOf(error));
    }
  }

  return (
    <Dialog
      title={stored ? `Edit ${stored.type ?? 'key'}` : `New key${db && ` in database ${db}`}`}
      action="Save"
      subject={key}
      onConfirm={save}
      onDone={() => onSaved(key)}
      onClose={onClose}
    >
      {stored ? (
        <p class="key">{key}</p>
      ) : (
        <label class="field">
          Key
          <input required spellcheck={false} {...typedKey} />
        </label>
      )}
      <div class="field">
        <div class="row">
          <span class="grow">Value</span>
          <Choice label="Enter as" options={['Text', 'Hex', 'File']} chosen={draft.format} onChoose={choose} />
        </div>
        {draft.format === 'File' ? (
          <>
            <input
              type="file"
              aria-label="Value"
              onChange={({ currentTarget }) => setDraft({ ...draft, blob: currentTarget.files?.[0] ?? draft.blob })}
            />
            <small class="muted">{bytes(draft.blob?.size)} will be stored.</small>
          </>
        ) : (
          <textarea
            aria-label="Value"
            rows={10}
            spellcheck={false}
            value={draft.text}
            onInput={({ currentTarget }) => setDraft({ ...draft, text: currentTarget.value })}
          />
        )}
      </div>
      {stored?.type && (
        <small class="muted">
          It stays a hash: a JSON object in which each field is a string, or <code>{'{"base64":"…"}'}</code> for bytes.
        </small>
      )}
      {fault && <Notice tone="warn">{fault}</Notice>}
      <TtlField deadlineMs={stored?.deadlineMs} typed={typedTtl} onType={typeTtl} />
      <label class="field">
        Tags
        <input placeholder="None; or user:42, news" spellcheck={false} {...typedTags} />
      </label>
      {stored && <small class="muted">What you do not edit stays as it is, the deadline too.</small>}
    </Dialog>
  );
}
