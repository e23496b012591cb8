import { useMemo, useState } from 'preact/hooks';
import { MOST_NAMED, type ParkedMessage, type SnapshotPart } from '../api.js';
import { number } from './format.js';
import { Card, Icon, Notice, Time } from './parts.js';
import { RemovalButtons, type Choice, type Choose } from './removal-buttons.js';
import { useListed } from './use-listed.js';

const PAGE_LENGTH = 25;

/** Twins have one fingerprint, so a row is known by its entry in the snapshot. */
type Entry = SnapshotPart['counted'][number];

interface Props {
  queue: string;
  snapshot: SnapshotPart;
  reading: boolean;
  cause: number | undefined;
  onOpen: (message: ParkedMessage) => void;
  choose: Choose;
}

export function MessageList({ queue, snapshot, reading, cause, onOpen, choose }: Props) {
  const [start, setStart] = useState(0);
  const [newestFirst, setNewestFirst] = useState(cause !== undefined);
  const [selected, setSelected] = useState<ReadonlySet<Entry>>(new Set());
  const chosen = snapshot.causes.find(({ ids }) => ids.includes(cause!));
  const entries = useMemo(() => {
    const fitting = snapshot.counted.filter(([id]) => !chosen || chosen.ids.includes(id));
    return newestFirst ? fitting.reverse() : fitting;
  }, [snapshot, newestFirst]);
  const page = entries.slice(start, start + PAGE_LENGTH);
  const fingerprintsOf = (some: Iterable<Entry>): string[] =>
    Array.from(some, ([, fingerprint]) => fingerprint);
  const next = fingerprintsOf(entries.slice(start, start + MOST_NAMED));
  const { messages, failure } = useListed(queue, snapshot.listed, reading ? [] : fingerprintsOf(page), next);

  const select = (some: readonly Entry[], on: boolean): void =>
    setSelected(new Set(on ? [...selected, ...some] : [...selected].filter((one) => !some.includes(one))));
  const selection = (): Choice => ({
    fingerprints: fingerprintsOf(selected),
    description: 'Those that you have selected.',
  });
  const reverse = (): void => {
    setStart(0);
    setNewestFirst(!newestFirst);
  };

  return (
    <Card
      title={chosen ? `Messages with ${chosen.name}` : 'Messages'}
      hint={newestFirst ? 'Newest first.' : 'Oldest first.'}
      actions={
        entries.length > 1 && (
          <button onClick={reverse}>Show the {newestFirst ? 'oldest' : 'newest'} first</button>
        )
      }
    >
      {failure && <Notice tone="bad">{failure}</Notice>}
      <table class="messages">
        <thead>
          <tr>
            {choose && (
              <th class="pick">
                <input
                  type="checkbox"
                  aria-label="Select this page"
                  checked={page.every((one) => selected.has(one))}
                  onChange={({ currentTarget }) => select(page, currentTarget.checked)}
                />
              </th>
            )}
            <th class="id">Id</th>
            <th class="when">Parked</th>
            <th class="key">Routing key</th>
            <th>Error and body</th>
          </tr>
        </thead>
        <tbody>
          {page.map((entry) => {
            const message = messages.get(entry[1]);
            return (
              <tr class={selected.has(entry) ? 'selected' : undefined}>
                {choose && (
                  <td class="pick">
                    <input
                      type="checkbox"
                      aria-label={`Select ${message?.id || 'a message without an id'}`}
                      checked={selected.has(entry)}
                      onChange={({ currentTarget }) => select([entry], currentTarget.checked)}
                    />
                  </td>
                )}
                <MessageCells message={message} onOpen={onOpen} />
              </tr>
            );
          })}
        </tbody>
      </table>
      {entries.length > PAGE_LENGTH && (
        <nav class="pages" aria-label="Pages">
          <span class="hint">
            {number(start + 1)}–{number(start + page.length)} of {number(entries.length)}
          </span>
          <button
            aria-label="Previous page"
            disabled={start === 0}
            onClick={() => setStart(start - PAGE_LENGTH)}
          >
            <Icon name="back" />
          </button>
          <button
            aria-label="Next page"
            disabled={start + PAGE_LENGTH >= entries.length}
            onClick={() => setStart(start + PAGE_LENGTH)}
          >
            <Icon name="next" />
          </button>
        </nav>
      )}
      {choose && selected.size > 0 && (
        <div class="selection actions">
          <RemovalButtons
            scope={`${number(selected.size)} selected`}
            choice={selection}
            choose={choose}
            primary
          />
        </div>
      )}
    </Card>
  );
}

function MessageCells({
  message,
  onOpen,
}: { message: ParkedMessage | null | undefined } & Pick<Props, 'onOpen'>) {
  if (!message)
    return (
      <td class="hint" colSpan={4}>
        {message === null ? 'No longer parked.' : 'Reading…'}
      </td>
    );
  return (
    <>
      <td class="id">
        <button class="link clip code" onClick={() => onOpen(message)}>
          {message.id || '(no id)'}
        </button>
      </td>
      <td class="when">
        <Time at={message.parkedAt} />
      </td>
      <td class="key clip code">{message.routingKey}</td>
      <td class="gist" onClick={() => onOpen(message)}>
        <span class="clip">{message.error}</span>
        <span class="clip code hint">{message.body.text.slice(0, 200)}</span>
      </td>
    </>
  );
}
