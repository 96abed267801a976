// What became of changes whose dialog was closed before they were known to be done.
import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { ApiError, messageOf } from './api.js';
import { reloadAll } from './hooks.js';
import { Button, type Tone } from './parts.js';

const OUTCOME_EVENT = 'shoal-outcome';
const SHOWN_MAX = 4;
/** A node that was only slow has carried the change out by then. */
const SECOND_LOOK_MS = 5000;

interface Outcome {
  change: Promise<unknown>;
  name: string;
  tone: Tone;
  text: string;
}

export const isOutcomeUnknown = (error: unknown): boolean => error instanceof ApiError && error.isOutcomeUnknown;

/** Reads afresh, since what the page shows may no longer be so. */
export function lookAgain(): void {
  reloadAll();
  setTimeout(reloadAll, SECOND_LOOK_MS);
}

/** Says on the page that `change`, which was sent and cannot be called back, may still happen, and then how it ended. */
export function followChange(name: string, change: Promise<unknown>): void {
  function tell(tone: Tone, text: string): void {
    dispatchEvent(new CustomEvent<Outcome>(OUTCOME_EVENT, { detail: { change, name, tone, text } }));
  }
  tell('warn', 'It may still happen: the request was already sent.');
  reloadAll();
  change
    .then(
      () => tell('good', 'It did happen: the request was already sent.'),
      (error) =>
        isOutcomeUnknown(error)
          ? tell('warn', `It may still happen. ${messageOf(error)}`)
          : tell('quiet', `It did not happen. ${messageOf(error)}`),
    )
    .then(lookAgain);
}

export function Outcomes(): VNode | null {
  const [outcomes, setOutcomes] = useState<Outcome[]>([]);
  const without = (list: Outcome[], { change }: Outcome): Outcome[] => list.filter((each) => each.change !== change);
  useEffect(() => {
    function add(event: Event): void {
      const { detail } = event as CustomEvent<Outcome>;
      setOutcomes((list) => [...without(list, detail), detail].slice(-SHOWN_MAX));
    }
    addEventListener(OUTCOME_EVENT, add);
    return () => removeEventListener(OUTCOME_EVENT, add);
  }, []);
  if (outcomes.length === 0) return null;
  return (
    <div class="stack outcomes">
      {outcomes.map((outcome, place) => (
        <div key={place} class={`notice row ${outcome.tone}`} role="status">
          <p class="grow">
            <b>{outcome.name}.</b> {outcome.text}
          </p>
          <Button look="small" onClick={() => setOutcomes((list) => without(list, outcome))}>
            Dismiss
          </Button>
        </div>
      ))}
    </div>
  );
}
