import type { ComponentChildren, VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { messageOf } from './api.js';
import type { Pages } from './hooks.js';

export type Tone = 'good' | 'warn' | 'bad' | 'busy' | 'quiet';

interface Parent {
  children?: ComponentChildren;
}

export function Badge({ tone, children }: Parent & { tone: Tone }): VNode {
  return <span class={`badge ${tone}`}>{children}</span>;
}

export function Notice({ tone, children }: Parent & { tone: Tone }): VNode {
  return (
    <p class={`notice ${tone}`} role={tone === 'bad' ? 'alert' : 'status'}>
      {children}
    </p>
  );
}

export function Button(props: Parent & { onClick(): void; look?: string; label?: string; disabled?: boolean }): VNode {
  return (
    <button type="button" class={props.look} aria-label={props.label} disabled={props.disabled} onClick={props.onClick}>
      {props.children}
    </button>
  );
}

export function Empty({ title, children }: Parent & { title: string }): VNode {
  return (
    <div class="empty" role="status">
      <strong>{title}</strong>
      {children}
    </div>
  );
}

export function Failure({ error, retry, children }: Parent & { error: string; retry(): void }): VNode {
  return (
    <div class="empty" role="alert">
      <strong class="failed">{error}</strong>
      {children}
      <Button onClick={retry}>Try again</Button>
    </div>
  );
}

export function Tile({ label, value, children }: Parent & { label: string; value: string }): VNode {
  return (
    <div class="tile">
      <dt>{label}</dt>
      <dd class="figure">{value}</dd>
      <dd class="muted">{children}</dd>
    </div>
  );
}

/** It repeats a figure that stands beside it. */
export function Bar({ share }: { share: number }): VNode {
  return (
    <svg class="bar" aria-hidden="true">
      <rect width={`${Math.min(100, share * 100)}%`} height="100%" />
    </svg>
  );
}

export function Pager({ pages, next, children }: Parent & { pages: Pages; next: string | undefined }): VNode {
  return (
    <footer class="row">
      <span class="muted grow">{children}</span>
      <Button disabled={pages.index === 0} onClick={pages.back}>
        Previous
      </Button>
      <Button disabled={!next} onClick={() => next && pages.forward(next)}>
        Next
      </Button>
    </footer>
  );
}

export function Choice<Option extends string>(props: {
  label: string;
  options: readonly Option[];
  chosen: Option;
  onChoose(option: Option): void;
}): VNode {
  return (
    <fieldset class="choice" aria-label={props.label}>
      {props.options.map((option) => (
        <button
          key={option}
          type="button"
          aria-pressed={option === props.chosen}
          onClick={() => props.onChoose(option)}
        >
          {option}
        </button>
      ))}
    </fieldset>
  );
}

/** Runs `handle` in place of the browser's own submission, with the form's fields by name. */
export function onSubmit(handle: (field: (name: string) => string) => unknown): (event: Event) => void {
  return (event) => {
    event.preventDefault();
    const fields = new FormData(event.currentTarget as HTMLFormElement);
    handle((name) => String(fields.get(name) ?? ''));
  };
}

interface DialogProps extends Parent {
  title: string;
  action: string;
  isDangerous?: boolean;
  /** If it rejects, the dialog stays open with all that was typed, and says why. */
  onConfirm(): Promise<unknown>;
  onClose(): void;
}

/** Without a field, the focus starts on Cancel. */
export function Dialog({ title, action, isDangerous, onConfirm, onClose, children }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const [{ isBusy, error }, setState] = useState<{ isBusy?: boolean; error?: string }>({});
  useLayoutEffect(() => dialog.current?.showModal(), []);

  async function confirm(): Promise<void> {
    if (isBusy) return;
    setState({ isBusy: true });
    try {
      await onConfirm();
      dialog.current?.close();
    } catch (failure) {
      setState({ error: messageOf(failure) });
    }
  }

  return (
    <dialog ref={dialog} aria-label={title} onClose={onClose}>
      <form class="stack" onSubmit={onSubmit(confirm)}>
        <h2>{title}</h2>
        {children}
        {error && <Notice tone="bad">{error}</Notice>}
        <div class="row end">
          <Button onClick={() => dialog.current?.close()}>Cancel</Button>
          <button type="submit" class={isDangerous ? 'danger' : 'primary'} aria-busy={isBusy}>
            {action}
          </button>
        </div>
      </form>
    </dialog>
  );
}
