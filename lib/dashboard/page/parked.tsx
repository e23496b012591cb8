import { useEffect, useState } from 'preact/hooks';
import type { ParkedMessage, QueueRow, RemovalKind, Search, SnapshotPart } from '../api.js';
import { CauseList } from './cause-list.js';
import { clock, number, plural } from './format.js';
import { MessageList } from './message-list.js';
import { MessageView } from './message-view.js';
import { Card, Icon, Notice } from './parts.js';
import { RemovalButtons, type Choice } from './removal-buttons.js';
import { RemovalDialog } from './removal-dialog.js';
import { queueLink, showInAddress, type Route } from './route.js';
import { SearchForm } from './search-form.js';
import { useListed } from './use-listed.js';
import { useSnapshot, type Look } from './use-snapshot.js';

interface Props {
  queue: QueueRow;
  mayChange: boolean;
  mayEdit: boolean;
  route: Route;
  refresh: () => void;
}

/** A queue's parked messages: one snapshot, and all that can be done with it. */
export function Parked({ queue, mayChange, mayEdit, route, refresh }: Props) {
  const [look, setLook] = useState(() => lookFor(route.search));
  const [chosenCause, setCause] = useState<number>();
  const [opened, setOpen] = useState<ParkedMessage>();
  const [linked, setLinked] = useState(route.message);
  const [choice, setChoice] = useState<Choice & { kind: RemovalKind }>();
  const { snapshot, reading, failure, stop } = useSnapshot(queue.id, look);
  const searching = Object.keys(look.search).length > 0;
  const newer = snapshot && !reading ? (queue.parked ?? 0) - snapshot.total - snapshot.heldBack : 0;
  const { messages } = useListed(queue.id, snapshot?.listed, linked && !reading ? [linked] : []);
  const open = opened ?? (linked ? messages.get(linked) : undefined);
  const closeMessage = (): void => {
    setOpen(undefined);
    setLinked(null);
  };
  const message = open?.fingerprint ?? linked;
  useEffect(
    () => showInAddress(queueLink(queue.id, { ...look.search, ...(message && { message }) })),
    [look, message],
  );

  const lookAgain = (changes: Partial<Look> = {}): void => {
    setCause(undefined);
    setLook({ ...look, ...changes });
  };
  const search = (terms: Search): void => lookAgain(lookFor(terms));
  const choose = mayChange && !reading ? setChoice : undefined;
  const afterRemoval = (tried: boolean): void => {
    setChoice(undefined);
    if (!tried) return;
    closeMessage();
    lookAgain();
    refresh();
  };
  const everything = (): Choice => ({
    fingerprints: snapshot!.counted.map(([, fingerprint]) => fingerprint),
    description: searching ? 'All that this search has found.' : 'All in this snapshot, of every cause.',
  });

  return (
    <>
      <Card
        title="Parked messages"
        hint={
          <>
            <span role="status">
              {snapshot
                ? describe(snapshot, searching, reading)
                : reading && 'Looking. If another look is under way, this one waits for its turn…'}
            </span>
            {newer > 0 && <b class="failing"> The broker now counts {number(newer)} more.</b>}
          </>
        }
        actions={
          <>
            <button onClick={reading ? stop : () => lookAgain()}>
              <Icon name={reading ? 'close' : 'refresh'} />
              {reading ? 'Stop' : 'Refresh'}
            </button>
            {choose && snapshot && snapshot.causes.length > 1 && (
              <RemovalButtons scope="all" choice={everything} choose={choose} />
            )}
          </>
        }
      >
        {(searching || snapshot?.total !== 0) && (
          <SearchForm first={route.search} onSearch={search} searching={searching} />
        )}
        {reading && (
          <progress
            class="reading"
            aria-label="Reading the queue"
            {...(snapshot && { value: snapshot.read, max: snapshot.total })}
          />
        )}
        {failure && <Notice tone="bad">{failure}</Notice>}
        {open === null && (
          <Notice tone="warn">The linked message is no longer parked, or has been parked again since.</Notice>
        )}
        {snapshot && snapshot.heldBack > 0 && (
          <Notice tone="warn">
            The broker holds back {plural(snapshot.heldBack, 'more message')} after an earlier look, as a
            delayed-retry policy does. They are not gone. The command doctor names the policy.
          </Notice>
        )}
        {snapshot && !reading && (
          <Coverage
            snapshot={snapshot}
            readAll={look.whole && snapshot.done ? undefined : () => lookAgain({ whole: true })}
          />
        )}
        {snapshot && snapshot.causes.length > 0 && (
          <CauseList snapshot={snapshot} chosen={chosenCause} onChoose={setCause} choose={choose} />
        )}
        {snapshot?.done && snapshot.causes.length === 0 && snapshot.heldBack === 0 && (
          <p class="empty">
            {snapshot.total === 0 && <Icon name="check" />}
            {snapshot.total === 0 ? 'Nothing is parked.' : 'No parked message fits this search.'}
          </p>
        )}
      </Card>
      {snapshot && snapshot.listed.length > 0 && (
        <MessageList
          key={`${snapshot.takenAt} ${chosenCause}`}
          queue={queue.id}
          reading={reading}
          snapshot={snapshot}
          cause={chosenCause}
          onOpen={setOpen}
          choose={choose}
        />
      )}
      {open && (
        <MessageView
          queue={queue.id}
          message={open}
          mayEdit={mayEdit}
          onClose={closeMessage}
          choose={choose}
        />
      )}
      {choice && (
        <RemovalDialog {...choice} queue={queue} listed={snapshot?.listed ?? []} onClose={afterRemoval} />
      )}
    </>
  );
}

/** A search goes through the whole queue. */
function lookFor(search: Search): Look {
  return { search, whole: Object.keys(search).length > 0 };
}

function describe(
  { takenAt, total, read, counted }: SnapshotPart,
  searching: boolean,
  reading: boolean,
): string {
  const share = read < total ? `${number(read)} of ${plural(total, 'message')}` : plural(read, 'message');
  const found = searching ? `, ${number(counted.length)} found` : '';
  return reading ? `Reading: ${share}${found}…` : `Snapshot of ${clock(takenAt)}: ${share}${found}.`;
}

/** Says what a snapshot lacks that has not reached the end of the queue. */
function Coverage({
  snapshot: { read, total },
  readAll,
}: {
  snapshot: SnapshotPart;
  readAll: (() => void) | undefined;
}) {
  if (read >= total) return null;
  return (
    <Notice tone="plain">
      Counts and actions cover the first {number(read)} messages only.
      {readAll && <button onClick={readAll}>Read all {number(total)}</button>}
    </Notice>
  );
}
