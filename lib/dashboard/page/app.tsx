import { useEffect } from 'preact/hooks';
import type { Overview } from '../api.js';
import { clock, number } from './format.js';
import { OverviewPage } from './overview-page.js';
import { Badge, Icon, Notice } from './parts.js';
import { QueuePage } from './queue-page.js';
import { OVERVIEW_LINK, useOpenQueue } from './route.js';
import { useOverview, type LiveOverview } from './use-overview.js';

export function App() {
  const live = useOverview();
  const { overview, failure, receivedAt, refresh } = live;
  const openId = useOpenQueue();
  const queue = overview?.queues.find(({ id }) => id === openId);

  useEffect(() => {
    if (!overview) return;
    const parked = overview.queues.reduce((sum, row) => sum + (row.parked ?? 0), 0);
    const marks = `${failure || !overview.healthy ? '⚠ ' : ''}${parked > 0 ? `(${number(parked)}) ` : ''}`;
    document.title = `${marks}${queue ? `${queue.name} · ` : ''}${overview.title}`;
  });

  return (
    <>
      <header class="top">
        <div>
          <a class="brand" href={OVERVIEW_LINK}>
            <span class="logo">
              <Icon name="logo" />
            </span>
            <span class="clip">{overview?.title ?? 'Queues'}</span>
          </a>
          {overview?.instance && <span class="instance clip">This instance: {overview.instance}</span>}
          {overview?.mayChange === false && <Badge tone="plain">Read only</Badge>}
          <Health {...live} />
        </div>
      </header>
      <main tabIndex={-1} class={failure && overview ? 'stale' : undefined}>
        {failure && (
          <Notice tone="bad">
            {failure} {receivedAt && `The figures are from ${clock(receivedAt)}.`} Trying again…
          </Notice>
        )}
        {overview && openId === null && <OverviewPage overview={overview} refresh={refresh} />}
        {overview && queue && (
          <QueuePage key={queue.id} queue={queue} mayChange={overview.mayChange} refresh={refresh} />
        )}
        {overview && openId !== null && !queue && (
          <Notice tone="warn">
            There is no such queue here. <a href={OVERVIEW_LINK}>Go to the overview</a>
          </Notice>
        )}
      </main>
    </>
  );
}

function Health({ overview, failure }: LiveOverview) {
  return (
    <span role="status" class="health">
      {failure && <Badge tone="bad">No answer</Badge>}
      {!failure && overview && (
        <Badge tone={overview.healthy ? 'good' : 'warn'}>
          {overview.healthy ? 'Healthy' : troubleOf(overview)}
        </Badge>
      )}
    </span>
  );
}

/** Returns the gravest problem that keeps the app from being healthy. */
function troubleOf({ connections, outbox, queues }: Overview): string {
  const connection = connections.find(({ state }) => state !== 'connected');
  if (connection) return `Connection ${connection.state}`;
  if (outbox?.state === 'down') return 'Outbox down';
  const states = queues.flatMap(({ local }) => local?.state ?? []).filter((state) => state !== 'consuming');
  return new Set(states).size === 1 ? `${states.length} ${states[0]}` : 'Needs attention';
}
