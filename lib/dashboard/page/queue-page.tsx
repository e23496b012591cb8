import type { Overview, QueueRow } from '../api.js';
import { BacklogCard } from './backlog-card.js';
import { plural } from './format.js';
import { InstancesCard } from './instances-card.js';
import { Parked } from './parked.js';
import { Icon, Notice } from './parts.js';
import { PauseButton } from './pause-button.js';
import { problemsOf, QueueState } from './queue-table.js';
import { OVERVIEW_LINK, type Route } from './route.js';
import { Totals } from './totals.js';
import type { Backlog } from './trend.js';

interface Props {
  queue: QueueRow;
  overview: Overview;
  backlog: Backlog | undefined;
  route: Route;
  refresh: () => void;
}

export function QueuePage({ queue, overview, backlog, route, refresh }: Props) {
  const { mayChange, mayEdit, announced } = overview;
  const consumers =
    queue.flow && queue.consumers !== null && `${plural(queue.consumers, 'consumer')} on the broker`;
  return (
    <>
      <header class="title">
        <a class="back" href={OVERVIEW_LINK}>
          <Icon name="back" />
          Overview
        </a>
        <div>
          <h1>{queue.name}</h1>
          <QueueState queue={queue} />
          <span class="actions">
            {mayChange && <PauseButton queue={queue} announced={announced} refresh={refresh} />}
          </span>
        </div>
        <p class="hint">{[queue.handlers.join(', '), consumers].filter(Boolean).join(' · ')}</p>
      </header>
      {problemsOf(queue).map((text) => (
        <Notice tone="bad">{text}</Notice>
      ))}
      <Totals queues={[queue]} announced={announced} />
      <div class="beside">
        <BacklogCard queue={queue} backlog={backlog} />
        <InstancesCard queue={queue} announced={announced} />
      </div>
      <Parked {...{ queue, mayChange, mayEdit, route, refresh }} />
    </>
  );
}
