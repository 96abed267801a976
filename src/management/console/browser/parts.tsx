import type { ComponentChildren, VNode } from 'preact';

export type Tone = 'good' | 'warn' | 'bad' | 'busy' | 'quiet';

export interface Parent {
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

/** A disabled one keeps the focus, which the attribute `disabled` would drop. */
export function Button(props: Parent & { onClick(): void; look?: string; label?: string; disabled?: boolean }): VNode {
  const { look, label, disabled, onClick } = props;
  return (
    <button
      type="button"
      class={look}
      aria-label={label}
      aria-disabled={disabled}
      onClick={() => disabled || onClick()}
    >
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
