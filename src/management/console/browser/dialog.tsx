import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { messageOf } from './api.js';
import { followChange, isOutcomeUnknown, lookAgain } from './outcomes.js';
import { Button, Notice, onSubmit, type Parent } from './parts.js';

type Change = () => Promise<unknown>;

/** Nothing was changed, because of something that the user had not seen. They may `proceed` all the same. */
export class Objection extends Error {
  constructor(
    message: string,
    /** The label of the button for it. */
    readonly action: string,
    readonly proceed: Change,
  ) {
    super(message);
  }
}

interface DialogProps extends Parent {
  title: string;
  action: string;
  /** What is acted on, for a notice that outlasts the dialog. */
  subject?: string;
  isDangerous?: boolean;
  /** The action is offered, but cannot be taken yet. */
  isWaiting?: boolean;
  /** If it rejects, the dialog stays open with all that was typed, and says why. */
  onConfirm: Change;
  /** After a success, unless the user has closed the dialog and moved on. */
  onDone?(): void;
  onClose(): void;
}

/** Without a field, the focus starts on Cancel. */
export function Dialog(props: DialogProps): VNode {
  const { title, action, subject, isDangerous, isWaiting, onConfirm, onDone, onClose, children } = props;
  const dialog = useRef<HTMLDialogElement>(null);
  const [{ isBusy, failure }, setState] = useState<{ isBusy?: boolean; failure?: unknown }>({});
  /** The change that is under way, and the latest whose outcome stayed unknown. */
  const sent = useRef<{ name?: string; running?: Promise<unknown>; doubtful?: Promise<unknown> }>({}).current;
  useLayoutEffect(() => {
    dialog.current?.showModal();
    return () => {
      for (const change of [sent.doubtful, sent.running]) if (change) followChange(sent.name ?? title, change);
    };
  }, []);

  async function run(change: Change): Promise<void> {
    if (sent.running || isWaiting) return;
    setState({ isBusy: true });
    sent.name = subject === undefined ? title.replace(/\?$/, '') : `${action} ${subject}`;
    sent.running = change();
    try {
      await sent.running;
      sent.running = sent.doubtful = undefined;
      if (!dialog.current?.open) return;
      dialog.current.close();
      onDone?.();
    } catch (error) {
      if (isOutcomeUnknown(error)) {
        sent.doubtful = sent.running;
        lookAgain();
      }
      sent.running = undefined;
      setState({ failure: error });
    }
  }

  const objection = failure instanceof Objection ? failure : undefined;
  return (
    <dialog ref={dialog} aria-label={title} onClose={onClose}>
      {/* Typing clears an objection, since its button would send what was typed before. */}
      <form class="stack" onSubmit={onSubmit(() => run(onConfirm))} onInput={() => objection && setState({})}>
        <h2>{title}</h2>
        {children}
        {failure !== undefined && (
          <Notice tone={objection || isOutcomeUnknown(failure) ? 'warn' : 'bad'}>
            {isOutcomeUnknown(failure) && <b>It may still happen. </b>}
            {messageOf(failure)}
          </Notice>
        )}
        <div class="row end">
          {/* Apart from the main button and not a submit, so that a second click or Enter cannot overrule. */}
          {objection && (
            <Button look="risky apart" onClick={() => run(objection.proceed)}>
              {objection.action}
            </Button>
          )}
          <Button onClick={() => dialog.current?.close()}>Cancel</Button>
          <button type="submit" class={isDangerous ? 'danger' : 'primary'} aria-busy={isBusy} aria-disabled={isWaiting}>
            {action}
          </button>
        </div>
      </form>
    </dialog>
  );
}
