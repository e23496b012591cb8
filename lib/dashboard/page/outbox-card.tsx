import { useEffect, useState } from 'preact/hooks';
import type { OutboxSummary, StuckRow } from '../api.js';
import { Dialog } from './dialog.js';
import { duration, number, plural } from './format.js';
import { Badge, Card, Icon, Notice, Time } from './parts.js';
import { change, messageOf, read } from './server.js';

/** The rows can change while their number stays. */
const RELOAD_EVERY = 10_000;

export function OutboxCard({ outbox, mayChange }: { outbox: OutboxSummary; mayChange: boolean }) {
  const { state, reason, rows: backlog, refused, oldestAge } = outbox;
  const [rows, setRows] = useState<StuckRow[]>([]);
  const [failure, setFailure] = useState<string>();
  const [doomed, setDoomed] = useState<StuckRow>();
  const fail = (error: unknown): void => setFailure(messageOf(error));
  const load = (): void =>
    void read<{ rows: StuckRow[] }>('stuck-rows', {}).then((found) => setRows(found.rows), fail);
  const period = Math.floor(Date.now() / RELOAD_EVERY);
  useEffect(() => (refused > 0 ? load() : setRows([])), [refused, period]);

  const act = (verb: 'retry' | 'delete', chosen: readonly StuckRow[]): void => {
    setFailure(undefined);
    setDoomed(undefined);
    change<{ changed: number }>(`${verb}-rows`, { ids: chosen.map(({ id }) => id) }).then(({ changed }) => {
      if (changed < chosen.length)
        setFailure(`${plural(chosen.length - changed, 'row')} not found: sent or deleted meanwhile.`);
      load();
    }, fail);
  };

  return (
    <Card
      title="Outbox"
      hint={
        backlog > 0
          ? `${plural(backlog, 'message')} to send, the oldest for ${duration(oldestAge)}. For all instances.`
          : 'Everything has been sent.'
      }
      actions={
        <>
          <Badge tone={state !== 'up' ? 'bad' : refused > 0 ? 'warn' : 'good'}>
            {state === 'up' && refused > 0 ? `${number(refused)} stuck` : state}
          </Badge>
          {mayChange && rows.length > 1 && (
            <button onClick={() => act('retry', rows)}>Retry these {rows.length} now</button>
          )}
        </>
      }
    >
      {[reason, failure].map((text) => text && <Notice tone="bad">{text}</Notice>)}
      <ul class="stuck">
        {rows.map((row) => (
          <li key={row.id}>
            <span class="what">
              <span>
                <b>{row.route}</b> to {row.destination}
              </span>
              <span class="problem">{row.error}</span>
              <span class="hint">
                Row {row.id} · {row.messageId ?? 'no id'} · written <Time at={row.createdAt} /> ·{' '}
                {plural(row.attempts, 'attempt')}
              </span>
            </span>
            {mayChange && (
              <span class="actions">
                <button onClick={() => act('retry', [row])}>
                  <Icon name="replay" />
                  Retry now
                </button>
                <button class="risky" onClick={() => setDoomed(row)}>
                  <Icon name="delete" />
                  Delete
                </button>
              </span>
            )}
          </li>
        ))}
      </ul>
      {doomed && (
        <Dialog kind="box" title="Delete 1 row of the outbox?" onClose={() => setDoomed(undefined)}>
          <p class="content">
            The message of row {doomed.id}, for {doomed.destination}, will never be sent. This cannot be
            undone.
          </p>
          <footer>
            <button onClick={() => setDoomed(undefined)}>Cancel</button>
            <button class="primary risky" onClick={() => act('delete', [doomed])}>
              Delete 1 row
            </button>
          </footer>
        </Dialog>
      )}
    </Card>
  );
}
