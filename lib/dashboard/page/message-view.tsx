import type { Field, ParkedMessage } from '../api.js';
import { Dialog } from './dialog.js';
import { dateAndTime, size } from './format.js';
import { Json } from './json.js';
import { Notice } from './parts.js';
import { RemovalButtons, type Choose } from './removal-buttons.js';

export function MessageView({
  message,
  onClose,
  choose,
}: {
  message: ParkedMessage;
  onClose: () => void;
  choose: Choose;
}) {
  const { id, error, parkedAt, attempts, traceId, routingKey, body, stack, fingerprint } = message;
  const title = id ? `Message ${id}` : 'Message without an id';
  const facts: Field[] = [
    ['Parked', parkedAt ? dateAndTime(parkedAt) : 'unknown'],
    ['Attempts', attempts > 0 ? String(attempts) : 'unknown'],
    ['Routing key', routingKey],
    ['Trace id', traceId ?? 'none'],
  ];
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
        <pre>{body.isJson ? <Json text={body.text} /> : body.text}</pre>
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
      {choose && (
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
