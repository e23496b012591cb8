import { useState } from 'preact/hooks';
import type { ConnectionRow, Overview } from '../api.js';
import { narrowed } from './layout.js';
import { OutboxCard } from './outbox-card.js';
import { Card, State } from './parts.js';
import { QueueTable } from './queue-table.js';
import { Topology } from './topology.js';
import { Totals } from './totals.js';
import type { Backlogs } from './trend.js';

/** A list with fewer queues than this needs no filter. */
const FILTER_FROM = 10;

export function OverviewPage({
  overview,
  backlogs,
  refresh,
}: {
  overview: Overview;
  backlogs: Backlogs | undefined;
  refresh: () => void;
}) {
  const { queues, graph, connections, mayChange, instance, outbox, announced, delayed } = overview;
  const [filter, setFilter] = useState('');
  const fitting = queues.filter(({ name, handlers }) =>
    [name, ...handlers].join(' ').toLowerCase().includes(filter.toLowerCase()),
  );
  return (
    <>
      <h1 class="unseen">Overview</h1>
      <Totals queues={queues} announced={announced} delayed={delayed} />
      <Card
        title={instance ? 'Subscriptions' : 'Queues'}
        hint={
          announced
            ? 'Counts are the broker’s. State, rates and pausing are those of all instances that announce.'
            : `Counts are the broker’s. ${instance ? `State, rates and pausing are only those of ${instance}.` : 'This command hears no instance.'}`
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
          <QueueTable queues={fitting} overview={overview} backlogs={backlogs} refresh={refresh} />
        ) : (
          <p class="empty">There are none.</p>
        )}
      </Card>
      {outbox && <OutboxCard outbox={outbox} mayChange={mayChange} />}
      {graph && graph.nodes.length > 0 && (
        <Card title="Topology" hint="From publishers, through exchanges and queues, to handlers.">
          <Topology graph={filter ? narrowed(graph, fitting) : graph} queues={queues} />
        </Card>
      )}
      <Card title="Connections" hint={instance ? 'Of this instance.' : 'Of this command.'}>
        <Connections connections={connections} />
      </Card>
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
