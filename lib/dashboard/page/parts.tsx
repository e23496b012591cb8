import type { ComponentChildren } from 'preact';
import { useId } from 'preact/hooks';
import { ago, dateAndTime } from './format.js';

export type Tone = 'good' | 'warn' | 'bad' | 'plain';

interface Children {
  children?: ComponentChildren;
}

const ICONS = {
  logo: 'M4 4v8M8 4v8M11.5 5l2.5 3-2.5 3',
  pause: 'M5.5 3.5v9M10.5 3.5v9',
  play: 'M5 3.5v9l7.5-4.5z',
  replay: 'M2.5 3v3.5H6M2.9 6.5A5.3 5.3 0 1 1 3.2 10',
  refresh: 'M13.5 3v3.5H10M13.1 6.5A5.3 5.3 0 1 0 12.8 10',
  delete: 'M2.5 4.5h11M6 4.5v-2h4v2M4 4.5l.6 9h6.8l.6-9',
  close: 'M4 4l8 8M12 4l-8 8',
  back: 'M10 3.5L5.5 8l4.5 4.5',
  next: 'M6 3.5L10.5 8 6 12.5',
  check: 'M3.5 8.5l3 3 6-7',
};

export function Icon({ name }: { name: keyof typeof ICONS }) {
  return (
    <svg class="icon" viewBox="0 0 16 16" aria-hidden="true">
      <path d={ICONS[name]} />
    </svg>
  );
}

export function Badge({ tone, children }: Children & { tone: Tone }) {
  return <span class={`badge ${tone}`}>{children}</span>;
}

const STATE_TONES: Record<string, Tone> = {
  consuming: 'good',
  connected: 'good',
  reconnecting: 'bad',
  blocked: 'bad',
  tripped: 'bad',
  stopped: 'plain',
  closed: 'plain',
};

/** Shows the state of a subscription or a connection. */
export function State({
  state,
  reason,
  share,
}: {
  state: string;
  reason?: string | undefined;
  share?: string;
}) {
  const tone = STATE_TONES[state] ?? 'warn';
  return (
    <Badge tone={reason && tone === 'good' ? 'warn' : tone}>
      {share}
      {state}
    </Badge>
  );
}

export function Notice({ tone, children }: Children & { tone: Tone }) {
  return (
    <p class={`notice ${tone}`} role={tone === 'bad' ? 'alert' : 'status'}>
      {children}
    </p>
  );
}

export function Card({
  title,
  hint,
  actions,
  children,
}: Children & { title: string; hint?: ComponentChildren; actions?: ComponentChildren }) {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <header>
        <div>
          <h2 id={id}>{title}</h2>
          {hint && <p class="hint">{hint}</p>}
        </div>
        {actions && <div class="actions">{actions}</div>}
      </header>
      {children}
    </section>
  );
}

export function Time({ at }: { at: string | null | undefined }) {
  if (!at) return <span class="hint">unknown</span>;
  return (
    <time dateTime={at} title={dateAndTime(at)}>
      {ago(at)}
    </time>
  );
}
