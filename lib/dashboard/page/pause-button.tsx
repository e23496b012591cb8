import { useState } from 'preact/hooks';
import type { QueueRow } from '../api.js';
import { Icon } from './parts.js';
import { change, messageOf } from './server.js';
import { instancesOf } from './trend.js';

export function PauseButton({
  queue,
  announced,
  refresh,
}: {
  queue: QueueRow;
  announced: boolean;
  refresh: () => void;
}) {
  const [failure, setFailure] = useState<string>();
  const states = instancesOf(queue).map(({ state }) => state);
  if (states.every((state) => state === 'stopped')) return null;
  const paused = states.includes('paused');
  const verb = paused ? 'Resume' : 'Pause';
  const steer = (): void => {
    setFailure(undefined);
    change(verb.toLowerCase(), { queue: queue.id }).then(refresh, (error: unknown) =>
      setFailure(messageOf(error)),
    );
  };
  return (
    <>
      <button
        onClick={steer}
        aria-label={`${verb} ${queue.name}`}
        title={`${verb} in ${announced ? 'all instances' : 'this instance only'}`}
      >
        <Icon name={paused ? 'play' : 'pause'} />
        {verb}
      </button>
      {failure && (
        <span class="problem" role="alert">
          {failure}
        </span>
      )}
    </>
  );
}
