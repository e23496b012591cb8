import { useState } from 'preact/hooks';
import type { Overview, QueueRow } from '../api.js';
import { Chart, RateFigures } from './chart.js';
import { number, plural, recent } from './format.js';
import { Badge, State } from './parts.js';
import { PauseButton } from './pause-button.js';
import { queueLink } from './route.js';
import { instancesOf, isGrowing, waitingOf, type Backlogs } from './trend.js';
import { gravityOf, isUnwell } from './trouble.js';

interface Props {
  queues: readonly QueueRow[];
  overview: Overview;
  backlogs: Backlogs | undefined;
  refresh: () => void;
}

type Column = 'name' | 'state' | 'ready' | 'waiting' | 'parked' | 'rate';

/** Each column sorts its highest value first, and equal values by name. */
function weightOf(queue: QueueRow, column: Column, backlogs: Backlogs | undefined): number {
  if (column === 'name') return 0;
  if (column === 'state') return gravityOf(queue, backlogs?.get(queue.id));
  if (column === 'rate') return recent(queue.flow?.rates.handled ?? []);
  return (column === 'waiting' ? waitingOf(queue) : queue[column]) ?? -1;
}

export function QueueTable({ queues, overview: { mayChange, announced }, backlogs, refresh }: Props) {
  const [column, setColumn] = useState<Column>('state');
  const consumes = queues.some(({ flow }) => flow);
  const sorted = queues
    .map((queue) => ({ queue, weight: weightOf(queue, column, backlogs) }))
    .sort((a, b) => b.weight - a.weight || a.queue.name.localeCompare(b.queue.name, 'en', { numeric: true }))
    .map(({ queue }) => queue);
  const heading = (of: Column, label: string, className?: string) => (
    <th class={className} aria-sort={of !== column ? undefined : of === 'name' ? 'ascending' : 'descending'}>
      <button class="sort" onClick={() => setColumn(of)}>
        {label}
      </button>
    </th>
  );
  return (
    <table class="queues">
      <thead>
        <tr>
          {heading('name', 'Queue')}
          {heading('state', consumes ? 'State' : 'Consumers')}
          {heading('ready', 'Ready', 'count')}
          {heading('waiting', 'Waiting', 'count')}
          {heading('parked', 'Parked', 'count')}
          {consumes && heading('rate', 'Last 2 minutes', 'rates')}
          {consumes && mayChange && <th aria-label="Actions" />}
        </tr>
      </thead>
      <tbody>
        {sorted.map((queue) => (
          <tr key={queue.id}>
            <th scope="row">
              <a href={queueLink(queue.id)}>{queue.name}</a>
              <span class="hint">{queue.handlers.join(', ')}</span>
              {problemsOf(queue).map((text) => (
                <span class="problem">{text}</span>
              ))}
            </th>
            <td class="state">
              <QueueState queue={queue} />
              {isGrowing(queue, backlogs?.get(queue.id)) && <Badge tone="warn">growing</Badge>}
            </td>
            <Count label="Ready" value={queue.ready} />
            <Count label="Waiting" value={waitingOf(queue)} />
            <Count label="Parked" value={queue.parked} link={queueLink(queue.id)} />
            {consumes && (
              <td class="rates">
                {queue.flow && (
                  <div>
                    <Chart rates={queue.flow.rates} />
                    <RateFigures rates={queue.flow.rates} />
                  </div>
                )}
              </td>
            )}
            {consumes && mayChange && (
              <td class="steer">
                <PauseButton queue={queue} announced={announced} refresh={refresh} />
              </td>
            )}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

export function problemsOf(queue: QueueRow): string[] {
  const texts = [...instancesOf(queue).map(({ reason }) => reason), queue.problem];
  return [...new Set(texts.flatMap((text) => text ?? []))];
}

/** Shows the state of an instance that is in trouble, if there is one, and how many share that state. */
export function QueueState({ queue }: { queue: QueueRow }) {
  const { consumers } = queue;
  const instances = instancesOf(queue);
  const worst = instances.find(isUnwell) ?? instances[0];
  const alike = instances.filter(({ state }) => state === worst?.state).length;
  if (worst)
    return <State {...worst} share={alike < instances.length ? `${alike} of ${instances.length} ` : ''} />;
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
