import { useState } from 'preact/hooks';
import type { ParkedMessage, SnapshotPart } from '../api.js';
import { number } from './format.js';
import { Card, Icon, Time } from './parts.js';
import { RemovalButtons, type Choice, type Choose } from './removal-buttons.js';

const PAGE_LENGTH = 25;

interface Props {
  snapshot: SnapshotPart;
  cause: number | undefined;
  onOpen: (message: ParkedMessage) => void;
  choose: Choose;
}

export function MessageList({ snapshot, cause, onOpen, choose }: Props) {
  const [start, setStart] = useState(0);
  const [selected, setSelected] = useState<ReadonlySet<ParkedMessage>>(new Set());
  const messages = snapshot.listed.filter((message) => cause === undefined || message.cause === cause);
  const page = messages.slice(start, start + PAGE_LENGTH);
  const chosen = snapshot.causes.find(({ id }) => id === cause);
  const unlisted = (chosen?.count ?? snapshot.counted.length) - messages.length;

  const select = (some: readonly ParkedMessage[], on: boolean): void =>
    setSelected(new Set(on ? [...selected, ...some] : [...selected].filter((one) => !some.includes(one))));
  const selection = (): Choice => ({
    fingerprints: Array.from(selected, ({ fingerprint }) => fingerprint),
    description: 'Those that you have selected.',
  });

  return (
    <Card
      title={chosen ? `Messages with ${chosen.name}` : 'Messages'}
      hint={`Oldest first.${unlisted > 0 ? ` ${number(unlisted)} more are counted but not listed: search to find them.` : ''}`}
    >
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
          {page.map((message) => (
            <tr class={selected.has(message) ? 'selected' : undefined}>
              {choose && (
                <td class="pick">
                  <input
                    type="checkbox"
                    aria-label={`Select ${message.id || 'a message without an id'}`}
                    checked={selected.has(message)}
                    onChange={({ currentTarget }) => select([message], currentTarget.checked)}
                  />
                </td>
              )}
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
            </tr>
          ))}
        </tbody>
      </table>
      {messages.length > PAGE_LENGTH && (
        <nav class="pages" aria-label="Pages">
          <span class="hint">
            {number(start + 1)}–{number(start + page.length)} of {number(messages.length)}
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
            disabled={start + PAGE_LENGTH >= messages.length}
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
