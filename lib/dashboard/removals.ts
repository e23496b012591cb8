import { isAscii, isUtf8 } from 'node:buffer';
import { clearInterval, setInterval } from 'node:timers';
import { quote } from '../common/text.js';
import { reasonOf } from '../common/thrown.js';
import type { Message } from '../pipeline/message.js';
import { Causes, failureOf } from '../queues/causes.js';
import { QueueError } from '../queues/queue-error.js';
import type { ErrorQueueHandle } from '../queues/queue-handle.js';
import type { Edit } from '../queues/replay.js';
import type { RemovalKind, RemovalProgress } from './api.js';
import { Wanted } from './fingerprint.js';
import type { Redaction, Visible } from './redaction.js';

const REPORT_EVERY = 200;
const MOST_EXAMPLES = 1000;
const MOST_LOGGED_IDS = 20;
const MOST_LOGGED_CAUSES = 5;

interface RemovalOptions {
  kind: RemovalKind;
  fingerprints: readonly string[];
  edit: Edit | undefined;
  /** The redaction with which the snapshot was taken. */
  redaction: Redaction;
  signal: AbortSignal;
}

/** Replays or deletes one message for each fingerprint, and no other message. */
export class ShownRemoval {
  private readonly wanted: Wanted;
  private readonly causes = new Causes();
  private readonly ids: string[] = [];

  constructor(
    private readonly errors: ErrorQueueHandle,
    private readonly options: RemovalOptions,
  ) {
    this.wanted = new Wanted(options.fingerprints);
  }

  /** Which messages it has chosen, for the log. */
  get account(): string {
    const { causes, ids } = this;
    if (causes.count === 0) return '';
    const listed = causes
      .list()
      .map(({ count, name, message }) => `${count} of ${quote(`${name}: ${message}`)}`);
    const named = listed.slice(0, MOST_LOGGED_CAUSES);
    const withRest = (items: string[], total: number): string =>
      [...items, ...(total > items.length ? [`and ${total - items.length} more`] : [])].join(', ');
    return `Chosen: ${withRest(named, listed.length)}. Ids: ${withRest(ids, causes.count)}.`;
  }

  /** The promise never rejects: the result reports any failure. */
  async run(report: (progress: RemovalProgress) => void): Promise<Required<RemovalProgress>> {
    const { errors } = this;
    const { kind, fingerprints, edit, signal } = this.options;
    let removed = 0;
    const options = { limit: fingerprints.length, signal, onProgress: (count: number) => (removed = count) };
    // Report even while nothing is removed, so that no proxy closes the answer as idle.
    const reporting = setInterval(() => report({ removed }), REPORT_EVERY);
    try {
      await (kind === 'replay'
        ? errors.replayWith(edit, this.chooses, options)
        : errors.delete(this.chooses, options));
      const examples = this.wanted.missing.slice(0, MOST_EXAMPLES);
      return { removed, end: { cancelled: false, notFound: fingerprints.length - removed, examples } };
    } catch (error) {
      const cancelled = signal.aborted && error instanceof QueueError && error.cause === signal.reason;
      const problem = cancelled ? undefined : reasonOf(error);
      return { removed, end: { cancelled, problem, notFound: 0, examples: [] } };
    } finally {
      clearInterval(reporting);
    }
  }

  private readonly chooses = (message: Message): boolean => {
    const { redaction, edit } = this.options;
    const visible = redaction.apply(message);
    if (!this.wanted.take(visible)) return false;
    if (edit) refuseUneditable(message, visible, edit);
    const { messageId } = visible.properties;
    this.causes.add(failureOf(visible));
    if (this.ids.length < MOST_LOGGED_IDS) this.ids.push(messageId ? quote(messageId) : 'none');
    return true;
  };
}

function refuseUneditable({ raw, contentType = '' }: Message, { isRedacted }: Visible, { body }: Edit): void {
  if (isRedacted) throw new Error('A message with hidden values cannot be edited');
  const hasOtherCharset = /charset="?(?!utf-?8)\w/i.test(contentType) && !isAscii(body);
  if (!isUtf8(raw) || raw.includes(0) || hasOtherCharset)
    throw new Error('Only a body that is plain UTF-8 text can be edited');
}
