import type { QueueRow } from '../api.js';
import { plural } from './format.js';
import { Parked } from './parked.js';
import { Icon, Notice } from './parts.js';
import { PauseButton } from './pause-button.js';
import { QueueState } from './queue-table.js';
import { OVERVIEW_LINK } from './route.js';
import { Totals } from './totals.js';

export interface QueueProps {
  queue: QueueRow;
  mayChange: boolean;
  refresh: () => void;
}

export function QueuePage(props: QueueProps) {
  const { queue, mayChange, refresh } = props;
  const consumers =
    queue.local && queue.consumers !== null && `${plural(queue.consumers, 'consumer')} on the broker`;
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
          <span class="actions">{mayChange && <PauseButton queue={queue} refresh={refresh} />}</span>
        </div>
        <p class="hint">{[queue.handlers.join(', '), consumers].filter(Boolean).join(' · ')}</p>
      </header>
      {[queue.local?.reason, queue.problem].map((text) => text && <Notice tone="bad">{text}</Notice>)}
      <Totals queues={[queue]} />
      <Parked {...props} />
    </>
  );
}
