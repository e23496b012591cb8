import { useEffect } from 'preact/hooks';
import { clock, number } from './format.js';
import { OverviewPage } from './overview-page.js';
import { Badge, Icon, Notice } from './parts.js';
import { QueuePage } from './queue-page.js';
import { OVERVIEW_LINK, useRoute } from './route.js';
import { parkedIn, troubleOf } from './trouble.js';
import { useOverview, type LiveOverview } from './use-overview.js';

export function App() {
  const live = useOverview();
  const { overview, backlogs, failure, receivedAt, refresh } = live;
  const route = useRoute();
  const openId = route.queue;
  const queue = overview?.queues.find(({ id }) => id === openId);

  useEffect(() => {
    if (!overview) return;
    const parked = parkedIn(overview.queues);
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
          {overview?.instance && <span class="instance clip">Served by {overview.instance}</span>}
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
        {overview && openId === null && (
          <OverviewPage overview={overview} backlogs={backlogs} refresh={refresh} />
        )}
        {overview && queue && (
          <QueuePage
            key={route.visit}
            queue={queue}
            overview={overview}
            backlog={backlogs?.get(queue.id)}
            route={route}
            refresh={refresh}
          />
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
  const trouble = overview && troubleOf(overview);
  return (
    <span role="status" class="health">
      {failure && <Badge tone="bad">No answer</Badge>}
      {!failure && overview && <Badge tone={trouble ? 'warn' : 'good'}>{trouble ?? 'Healthy'}</Badge>}
    </span>
  );
}
