import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import type { KeyCountPart } from '../types.js';
import { getJson, messageOf, send } from './api.js';
import { Dialog } from './dialog.js';
import { counted } from './format.js';
import { Button, Choice, Notice } from './parts.js';

const EXAMPLES_MAX = 5;

export interface Target {
  by: 'Prefix' | 'Tag';
  text: string;
}

interface Matches {
  count: number;
  examples: string[];
  /** 1 once the count is whole. */
  progress: number;
  error?: string;
}

const fieldsOf = ({ by, text }: Target): Record<string, string> => ({ [by.toLowerCase()]: text });

/** Counts part by part, and stops when the target changes. Undefined until the first part has come. */
function useMatches(db: string, target: Target | undefined): Matches | undefined {
  const [known, setKnown] = useState<{ target: Target; matches: Matches }>();
  useEffect(() => {
    if (!target) return;
    let isWanted = true;
    let matches: Matches = { count: 0, examples: [], progress: 0 };
    const tell = (): unknown => isWanted && setKnown({ target, matches });
    async function countAll(fields: Record<string, string>): Promise<void> {
      for (let cursor = '0'; cursor !== '' && isWanted; tell()) {
        const part = await getJson<KeyCountPart>('console/api/count', { db, ...fields, cursor });
        const examples = [...matches.examples, ...part.examples].slice(0, EXAMPLES_MAX);
        matches = { count: matches.count + part.count, examples, progress: part.progress };
        cursor = part.next_cursor;
      }
    }
    countAll(fieldsOf(target)).catch((error) => {
      matches = { ...matches, error: messageOf(error) };
      tell();
    });
    return () => {
      isWanted = false;
    };
  }, [db, target]);
  return target && known?.target === target ? known.matches : undefined;
}

const isWhole = (matches: Matches): boolean => matches.progress === 1;

function MatchList({ matches, target }: { matches: Matches; target: Target }): VNode {
  const { count, examples, progress, error } = matches;
  const keys = `${counted(count, 'key')} ${count === 1 ? 'matches' : 'match'}.`;
  const mayBeGlob = count === 0 && target.by === 'Prefix' && /[*?[]/.test(target.text);
  return (
    <>
      {error && <Notice tone="warn">The keys could not all be counted. {error}</Notice>}
      {(count > 0 || !error) && (
        <p role="status">
          <b>{isWhole(matches) ? keys : `At least ${keys}`}</b>{' '}
          <span class="muted">
            {isWhole(matches) && mayBeGlob && 'A prefix is plain text, and no glob.'}
            {!isWhole(matches) && !error && `Still counting: ${Math.floor(progress * 100)}%`}
          </span>
        </p>
      )}
      {count > 0 && (
        <ul class="examples" aria-label="Some of them">
          {examples.toSorted().map((key) => (
            <li key={key}>{key}</li>
          ))}
          {count > examples.length && <li class="muted">…</li>}
        </ul>
      )}
    </>
  );
}

interface PurgeProps {
  /** Empty for database 0. */
  db: string;
  /** What the dialog opens with. */
  first: Target;
  onPurged(report: string): void;
  onClose(): void;
}

export function PurgeDialog({ db, first, onPurged, onClose }: PurgeProps): VNode {
  const [typed, setTyped] = useState(first);
  const [asked, setAsked] = useState(first.text ? first : undefined);
  const matches = useMatches(db, asked);
  const what = `with the ${typed.by.toLowerCase()} “${typed.text}”${db && ` in database ${db}`}`;

  function change(next: Target): void {
    setTyped(next);
    setAsked(undefined);
  }
  const ask = (): void => setAsked(typed.text ? { ...typed } : undefined);
  const body = JSON.stringify(fieldsOf(typed));

  return (
    <Dialog
      title={`Purge keys${db && ` in database ${db}`}`}
      action="Purge"
      subject={`the keys ${what}`}
      isDangerous
      isWaiting={!matches || !(isWhole(matches) || matches.error)}
      onConfirm={() => send('console/api/purge', { db, audit: 'true' }, { method: 'POST', body, isAtomic: true })}
      onDone={() =>
        onPurged(`Purged ${matches && isWhole(matches) ? counted(matches.count, 'key') : 'all keys'} ${what}.`)
      }
      onClose={onClose}
    >
      <div class="row">
        <Choice
          label="Purge by"
          options={['Prefix', 'Tag']}
          chosen={typed.by}
          onChoose={(by) => change({ ...typed, by })}
        />
        <input
          class="grow"
          aria-label={typed.by}
          placeholder={typed.by === 'Tag' ? 'A tag, such as news' : 'Plain text, such as page:'}
          spellcheck={false}
          autofocus
          value={typed.text}
          onInput={({ currentTarget }) => change({ ...typed, text: currentTarget.value })}
          onKeyDown={(event) => {
            if (event.key !== 'Enter') return;
            // Enter counts, however often it is pressed.
            event.preventDefault();
            ask();
          }}
        />
        <Button disabled={!typed.text} onClick={ask}>
          Count
        </Button>
      </div>
      {asked && matches ? (
        <MatchList matches={matches} target={asked} />
      ) : (
        <p class="muted" role="status">
          {asked ? 'Counting on every node…' : 'Count the keys first.'}
        </p>
      )}
      <p>Every key that matches goes, also one written since the count. This cannot be undone.</p>
    </Dialog>
  );
}
