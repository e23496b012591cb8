import { useState } from 'preact/hooks';
import type { ConnectionRow, Overview } from '../api.js';
import { OutboxCard } from './outbox-card.js';
import { Card, State } from './parts.js';
import { QueueTable } from './queue-table.js';
import { Topology } from './topology.js';
import { Totals } from './totals.js';

/** A list with fewer queues than this needs no filter. */
const FILTER_FROM = 10;

export function OverviewPage({ overview, refresh }: { overview: Overview; refresh: () => void }) {
  const { queues, graph, connections, mayChange, instance, outbox } = overview;
  const [filter, setFilter] = useState('');
  const fitting = queues.filter(({ name, handlers }) =>
    [name, ...handlers].join(' ').toLowerCase().includes(filter.toLowerCase()),
  );
  const consumes = queues.some(({ local }) => local);
  return (
    <>
      <h1 class="unseen">Overview</h1>
      <Totals queues={queues} />
      <Card
        title={instance ? 'Subscriptions' : 'Queues'}
        hint={
          consumes
            ? 'Counts are the broker’s, for all instances. State, rates and pausing are this instance’s.'
            : 'Counts are the broker’s. This process consumes nothing.'
        }
        actions={
          queues.length >= FILTER_FROM && (
            <input
              type="search"
              aria-label="Filter the queues"
              placeholder="Filter"
              onInput={({ currentTarget }) => setFilter(currentTarget.value)}
            />
          )
        }
      >
        {fitting.length > 0 ? (
          <QueueTable queues={fitting} mayChange={mayChange} refresh={refresh} />
        ) : (
          <p class="empty">There are none.</p>
        )}
      </Card>
      {outbox && <OutboxCard outbox={outbox} mayChange={mayChange} />}
      <div class="beside">
        {graph && graph.nodes.length > 0 && (
          <Card title="Topology" hint="From exchanges, through queues, to handlers.">
            <Topology graph={graph} queues={queues} />
          </Card>
        )}
        <Card title="Connections" hint={instance ? 'Of this instance.' : 'Of this command.'}>
          <Connections connections={connections} />
        </Card>
      </div>
    </>
  );
}

function Connections({ connections }: { connections: readonly ConnectionRow[] }) {
  return (
    <ul class="connections">
      {connections.map((connection) => (
        <li key={connection.name}>
          {connection.name}
          <State {...connection} />
          {connection.reason && <span class="problem">{connection.reason}</span>}
        </li>
      ))}
    </ul>
  );
}
