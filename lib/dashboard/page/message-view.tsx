import { useState } from 'preact/hooks';
import type { Field, ParkedMessage } from '../api.js';
import { Dialog } from './dialog.js';
import { copy, download, fetchRecords } from './download.js';
import { dateAndTime, size } from './format.js';
import { Json } from './json.js';
import { Notice } from './parts.js';
import { RemovalButtons, type Choose } from './removal-buttons.js';
import { queueLink } from './route.js';
import { TaskButton } from './task-button.js';

interface Props {
  queue: string;
  message: ParkedMessage;
  mayEdit: boolean;
  onClose: () => void;
  choose: Choose;
}

export function MessageView({ queue, message, mayEdit, onClose, choose }: Props) {
  const [draft, setDraft] = useState<string>();
  const { id, error, parkedAt, attempts, traceId, routingKey, body, stack, fingerprint } = message;
  const title = id ? `Message ${id}` : 'Message without an id';
  const facts: Field[] = [
    ['Parked', parkedAt ? dateAndTime(parkedAt) : 'unknown'],
    ['Attempts', attempts > 0 ? String(attempts) : 'unknown'],
    ['Routing key', routingKey],
    ['Trace id', traceId ?? 'none'],
  ];
  const link = `${location.origin}${location.pathname}${queueLink(queue, { message: fingerprint })}`;
  // What the page shows is cut and made printable, so the body comes anew from the queue.
  const exactBody = async (): Promise<string> => {
    const [record] = await fetchRecords(queue, [fingerprint]);
    if (typeof record!.body !== 'string') throw new Error('The body is not plain UTF-8 text.');
    return record!.body;
  };
  const copyBody = async (): Promise<string> => {
    await copy(body.text);
    return body.isCut ? 'Copied the start.' : 'Copied.';
  };
  const edit = async (): Promise<string> => {
    setDraft(await exactBody());
    return '';
  };
  return (
    <Dialog kind="drawer" title={title} onClose={onClose}>
      <div class="content" tabIndex={0}>
        <p class="error">{error}</p>
        <Fields fields={facts} />
        <h3>
          Body{' '}
          <span class="hint">
            {size(body.bytes)}
            {body.isCut && ', of which this is the start'}
          </span>
        </h3>
        {body.problem && <Notice tone="warn">{body.problem}</Notice>}
        {draft === undefined ? (
          <pre>{body.isJson ? <Json text={body.text} /> : body.text}</pre>
        ) : (
          <textarea
            aria-label="New body"
            spellcheck={false}
            value={draft}
            onInput={({ currentTarget }) => setDraft(currentTarget.value)}
          />
        )}
        <div class="actions">
          <TaskButton label="Copy the body" task={copyBody} />
          <TaskButton label="Copy a link" task={() => copy(link).then(() => 'Copied.')} />
          {!message.isRedacted && (
            <TaskButton label="Download" task={() => download(queue, [fingerprint]).then(() => 'Saved.')} />
          )}
          {!message.isRedacted && mayEdit && draft === undefined && <TaskButton label="Edit" task={edit} />}
        </div>
        {message.isRedacted && (
          <p class="hint">It has hidden values, so it cannot be downloaded or edited here.</p>
        )}
        {stack && (
          <>
            <h3>Stack</h3>
            <pre class="stack">{stack}</pre>
          </>
        )}
        <h3>Headers</h3>
        <Fields fields={message.headers} />
        <h3>Properties</h3>
        <Fields fields={message.properties} />
      </div>
      {choose && draft !== undefined && (
        <footer>
          <button onClick={() => setDraft(undefined)}>Discard the changes</button>
          <button
            class="primary"
            onClick={() =>
              choose({
                kind: 'replay',
                fingerprints: [fingerprint],
                description: `${title}, with the new body.`,
                body: draft,
              })
            }
          >
            Replay with this body
          </button>
        </footer>
      )}
      {choose && draft === undefined && (
        <footer>
          <RemovalButtons
            choice={() => ({ fingerprints: [fingerprint], description: `${title}.` })}
            choose={choose}
            primary
          />
        </footer>
      )}
    </Dialog>
  );
}

function Fields({ fields }: { fields: readonly Field[] }) {
  if (fields.length === 0) return <p class="hint">None.</p>;
  return (
    <dl class="fields">
      {fields.map(([name, value]) => (
        <div>
          <dt>{name}</dt>
          <dd class="code">{value}</dd>
        </div>
      ))}
    </dl>
  );
}
