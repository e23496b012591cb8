import type { QueueRow } from '../api.js';
import { Chart, RateFigures } from './chart.js';
import { number, plural } from './format.js';
import { Badge, State } from './parts.js';
import { PauseButton } from './pause-button.js';
import { queueLink } from './route.js';

interface Props {
  queues: readonly QueueRow[];
  mayChange: boolean;
  refresh: () => void;
}

export function QueueTable({ queues, mayChange, refresh }: Props) {
  const consumes = queues.some(({ local }) => local);
  return (
    <table class="queues">
      <thead>
        <tr>
          <th>Queue</th>
          <th>{consumes ? 'State' : 'Consumers'}</th>
          <th class="count">Ready</th>
          <th class="count">Waiting</th>
          <th class="count">Parked</th>
          {consumes && <th class="rates">Last 2 minutes</th>}
          {consumes && mayChange && <th aria-label="Actions" />}
        </tr>
      </thead>
      <tbody>
        {queues.map((queue) => (
          <tr key={queue.id}>
            <th scope="row">
              <a href={queueLink(queue.id)}>{queue.name}</a>
              <span class="hint">{queue.handlers.join(', ')}</span>
              {[queue.local?.reason, queue.problem].map(
                (text) => text && <span class="problem">{text}</span>,
              )}
            </th>
            <td class="state">
              <QueueState queue={queue} />
            </td>
            <Count label="Ready" value={queue.ready} />
            <Count label="Waiting" value={queue.waiting} />
            <Count label="Parked" value={queue.parked} link={queueLink(queue.id)} />
            {consumes && (
              <td class="rates">
                {queue.local && (
                  <div>
                    <Chart rates={queue.local.rates} />
                    <RateFigures rates={queue.local.rates} />
                  </div>
                )}
              </td>
            )}
            {consumes && mayChange && (
              <td class="steer">
                <PauseButton queue={queue} refresh={refresh} />
              </td>
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

export function QueueState({ queue: { local, consumers } }: { queue: QueueRow }) {
  if (local) return <State {...local} />;
  if (consumers === null) return <Badge tone="plain">unknown</Badge>;
  return <Badge tone={consumers > 0 ? 'good' : 'warn'}>{plural(consumers, 'consumer')}</Badge>;
}

function Count({ label, value, link }: { label: string; value: number | null; link?: string }) {
  return (
    <td class={value === 0 ? 'count zero' : 'count'} data-label={label}>
      {link && value ? (
        <a class="parked" href={link} tabIndex={-1}>
          {number(value)}
        </a>
      ) : (
        number(value)
      )}
    </td>
  );
}
