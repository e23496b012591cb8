import { useState } from 'preact/hooks';
import type { QueueRow } from '../api.js';
import { Icon } from './parts.js';
import { change, messageOf } from './server.js';

export function PauseButton({ queue, refresh }: { queue: QueueRow; refresh: () => void }) {
  const [failure, setFailure] = useState<string>();
  if (!queue.local || queue.local.state === 'stopped') return null;
  const paused = queue.local.state === 'paused';
  const verb = paused ? 'Resume' : 'Pause';
  const steer = (): void => {
    setFailure(undefined);
    change(verb.toLowerCase(), { queue: queue.id }).then(refresh, (error: unknown) =>
      setFailure(messageOf(error)),
    );
  };
  return (
    <>
      <button onClick={steer} aria-label={`${verb} ${queue.name}`} title={`${verb} in this instance only`}>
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
