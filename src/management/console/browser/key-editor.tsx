import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import type { KeyDetails } from '../types.js';
import { ApiError, getJson, messageOf, send } from './api.js';
import { Dialog } from './dialog.js';
import { bytes } from './format.js';
import { useTyped } from './hooks.js';
import { Choice, Notice } from './parts.js';
import { bytesOfHex, hexOf, isPlainText, textOf } from './values.js';

const TYPED_BYTES_MAX = 256 * 1024;

export interface Stored extends KeyDetails {
  value: Uint8Array<ArrayBuffer>;
}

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

/** The write holds only over that very version. It keeps the tags, or a purge would miss the edited value. */
function headersToReplace(seen: KeyDetails | undefined): Record<string, string> {
  if (seen?.version === undefined) return { 'if-none-match': '*' };
  return { 'if-match': `"${seen.version}"`, 'x-cache-tags': (seen.tags ?? []).map(encodeURIComponent).join(',') };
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
  const ttl = useTyped(stored?.ttlMs === undefined ? '' : `${Math.ceil(stored.ttlMs / 1000)}s`);
  /** What the user has seen of a key, or has been warned of. */
  const known = useRef<KeyDetails | undefined>(stored);
  const key = stored?.key ?? typedKey.value;

  async function save(): Promise<void> {
    const headers = headersToReplace(known.current?.key === key ? known.current : undefined);
    if (stored?.type) headers['x-cache-type'] = stored.type;
    const body = await bytesOf(draft);
    try {
      await send('console/api/value', { db, key, ttl: ttl.value.trim() }, { method: 'PUT', headers, body });
    } catch (error) {
      if (!(error instanceof ApiError) || error.status !== 412) throw error;
      known.current = await getJson<KeyDetails>('console/api/copies', { db, key });
      if (known.current.state === 'absent') throw new Error('this key has just gone. Save again to store it anew');
      const cause = stored ? 'the value has changed since you opened it' : 'this key exists';
      const loss = known.current.type === stored?.type ? '' : ` with a ${stored?.type ?? 'string'}`;
      throw new Error(`${cause}${loss && `, as a ${known.current.type ?? 'string'}`}. Save again to replace it${loss}`);
    }
    onSaved(key);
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
      onConfirm={save}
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
      <label class="field">
        TTL
        <input placeholder="No expiry; or 30s, 5m, 2h30m" {...ttl} />
      </label>
    </Dialog>
  );
}
