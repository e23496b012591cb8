import { useEffect, useRef, useState } from 'preact/hooks';
import type { ParkedMessage, QueueRow, RemovalKind, RemovalProgress, RemovalRequest } from '../api.js';
import { Dialog } from './dialog.js';
import { download } from './download.js';
import { number, plural } from './format.js';
import { Notice } from './parts.js';
import type { Choice } from './removal-buttons.js';
import { change, messageOf } from './server.js';
import { TaskButton } from './task-button.js';

const WORDS = {
  replay: { verb: 'Replay', doing: 'Replaying', done: 'Replayed' },
  delete: { verb: 'Delete', doing: 'Deleting', done: 'Deleted' },
};
const MOST_NAMED = 10;
const CANCEL_TRIES = 50;

interface Props extends Choice {
  kind: RemovalKind;
  queue: QueueRow;
  listed: readonly ParkedMessage[];
  /** `tried` says that the queue may have changed. */
  onClose: (tried: boolean) => void;
}

/** Asks, shows the progress, and tells the result. */
export function RemovalDialog({ kind, queue, fingerprints, description, body, listed, onClose }: Props) {
  const [progress, setProgress] = useState<RemovalProgress>();
  const [failure, setFailure] = useState<string>();
  const [job] = useState(() => crypto.getRandomValues(new Uint32Array(4)).join('-'));
  const [hangUp] = useState(() => new AbortController());
  const leave = useRef<HTMLButtonElement>(null);
  const { verb, doing, done } = WORDS[kind];
  const amount = plural(fingerprints.length, 'message');
  const ended = progress?.end !== undefined || failure !== undefined;
  const running = progress !== undefined && !ended;

  useEffect(() => () => hangUp.abort(), []);

  const start = (): void => {
    const request: RemovalRequest = { queue: queue.id, job, fingerprints, body };
    setProgress({ removed: 0 });
    leave.current!.focus();
    change<RemovalProgress>(kind, request, {
      signal: hangUp.signal,
      onLine: setProgress,
      isLast: ({ end }) => end !== undefined,
    }).catch((error: unknown) => setFailure(hangUp.signal.aborted ? 'Cancelled.' : messageOf(error)));
  };
  // Without announcements only the job's own instance can cancel it. Hanging up stops it too, without its last count.
  const cancel = (tries = CANCEL_TRIES): void =>
    void change('cancel', { job }).catch(() => (tries > 1 ? cancel(tries - 1) : hangUp.abort()));
  // An edit that was refused must not cost its text.
  const close = (): void => onClose(ended && (body === undefined || progress?.removed !== 0));
  const save = async (): Promise<string> =>
    `Saved ${number(await download(queue.id, fingerprints))} of ${amount}.`;

  const result = `${done} ${failure === undefined ? '' : 'at least '}${number(progress?.removed ?? 0)} of ${amount}`;
  return (
    <Dialog
      kind="box"
      title={ended ? result : running ? `${doing} ${amount}…` : `${verb} ${amount}?`}
      onClose={running ? undefined : close}
    >
      <div class="content" aria-live="polite">
        <p class="quoted">{description}</p>
        {!progress && (
          <p>
            {kind === 'replay'
              ? `${fingerprints.length === 1 ? 'It' : 'Each'} goes back to ${queue.name} and starts again at its first attempt.`
              : 'This cannot be undone.'}{' '}
            No other message is touched.
          </p>
        )}
        {!progress && kind === 'delete' && <TaskButton label="Download first" task={save} />}
        {running && <progress aria-label={doing} value={progress.removed} max={fingerprints.length} />}
        {running && <p class="hint">{result}.</p>}
        {failure !== undefined && <Notice tone="bad">{failure}</Notice>}
        {progress?.end && <Ending {...progress.end} listed={listed} />}
      </div>
      <footer>
        <button ref={leave} autofocus onClick={running ? () => cancel() : close}>
          {ended ? 'Close' : 'Cancel'}
        </button>
        {!progress && (
          <button class={kind === 'replay' ? 'primary' : 'primary risky'} onClick={start}>
            {verb} {amount}
          </button>
        )}
      </footer>
    </Dialog>
  );
}

function Ending({
  cancelled,
  problem,
  notFound,
  examples,
  listed,
}: Required<RemovalProgress>['end'] & Pick<Props, 'listed'>) {
  if (problem) return <Notice tone="bad">{problem}</Notice>;
  if (cancelled) return <Notice tone="warn">Cancelled. The others are still parked.</Notice>;
  if (notFound === 0) return <Notice tone="good">Done.</Notice>;
  const missing = new Set(examples);
  const ids = [
    ...new Set(listed.flatMap(({ fingerprint, id }) => (id && missing.has(fingerprint) ? id : []))),
  ];
  const named = ids.slice(0, MOST_NAMED).join(', ');
  return (
    <Notice tone="warn">
      {number(notFound)} not found: replayed, deleted or expired since the snapshot, or held back by the
      broker.
      {named && ` Among them: ${named}.`}
    </Notice>
  );
}
