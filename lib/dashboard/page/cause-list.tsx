import { useState } from 'preact/hooks';
import type { CauseRow, SnapshotPart } from '../api.js';
import { number } from './format.js';
import { Time } from './parts.js';
import { RemovalButtons, type Choice, type Choose } from './removal-buttons.js';

const SHOWN_AT_FIRST = 6;

interface Props {
  snapshot: SnapshotPart;
  chosen: number | undefined;
  onChoose: (cause: number | undefined) => void;
  choose: Choose;
}

export function CauseList({ snapshot: { causes, counted }, chosen, onChoose, choose }: Props) {
  const [showsAll, setShowsAll] = useState(false);
  const choiceOf = ({ ids, name, message }: CauseRow): Choice => ({
    fingerprints: counted.filter(([cause]) => ids.includes(cause)).map(([, fingerprint]) => fingerprint),
    description: message ? `${name}: ${message}` : name,
  });
  return (
    <ul class="causes" aria-label="Causes">
      {(showsAll ? causes : causes.slice(0, SHOWN_AT_FIRST)).map((cause) => (
        <li key={cause.ids[0]}>
          <button
            class="cause"
            aria-pressed={cause.ids.includes(chosen!)}
            title="List only these"
            onClick={() => onChoose(cause.ids.includes(chosen!) ? undefined : cause.ids[0])}
          >
            <span class="share">
              <b>{number(cause.count)}</b>
              <span class="bar">
                <span style={{ width: `${(100 * cause.count) / counted.length}%` }} />
              </span>
            </span>
            <span class="what">
              <span class="lines">
                <b>{cause.name}</b>
                {cause.message && `: ${cause.message}`}
              </span>
              <span class="hint">
                First <Time at={cause.first} /> · last <Time at={cause.last} />
              </span>
            </span>
          </button>
          <span class="actions">
            <RemovalButtons choice={() => choiceOf(cause)} choose={choose} />
          </span>
        </li>
      ))}
      {!showsAll && causes.length > SHOWN_AT_FIRST && (
        <li class="more">
          <button class="quiet" onClick={() => setShowsAll(true)}>
            Show all {number(causes.length)} causes
          </button>
        </li>
      )}
    </ul>
  );
}
