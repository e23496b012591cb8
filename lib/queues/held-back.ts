import type { Connection } from '../client/connection.js';
import { refusalOf } from '../client/with-channel.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import { ignore } from '../common/thrown.js';
import { nameProblem } from '../topology/check.js';
import type { CopyPublisher } from '../publishing/copy-publisher.js';

const REMEMBERED_FOR = 3_600_000;
const SEND_TIMEOUT = 2000;
const NOTE_ARGUMENTS = {
  'x-queue-type': 'classic',
  'x-max-length': 1,
  'x-message-ttl': REMEMBERED_FOR,
  'x-expires': REMEMBERED_FOR,
};

const noteName = (queue: string): string => `${queue}.look.held`;

/**
 * A delayed-retry policy holds back the messages that a look has given back, and AMQP does not count them meanwhile.
 * The look that meets this leaves a note on the broker, with the count that the queue should have.
 */
export class HeldBack {
  constructor(
    private readonly copies: CopyPublisher,
    private readonly log: Log,
  ) {}

  /** How many messages the queue has besides the `ready` ones. */
  async count(connection: Connection, queue: string, ready: number): Promise<number> {
    const note = noteName(queue);
    let missing = 0;
    if (nameProblem(note)) return 0;
    await refusalOf(connection, async (channel) => {
      const expected = Number((await channel.get(note))?.body.toString());
      if (Number.isSafeInteger(expected) && expected > ready) missing = expected - ready;
      else if (expected >= 0) await channel.deleteQueue(note);
    });
    return missing;
  }

  /** Notes that the queue has `missing` messages besides the `ready` ones. It never rejects. */
  async record(connection: Connection, queue: string, ready: number, missing: number): Promise<void> {
    const note = noteName(queue);
    this.log.warn(
      `${missing} message(s) of ${quote(queue)} are held back by the broker after a look, as a delayed-retry policy does. ` +
        'They are not gone, but cannot be seen, replayed or deleted until they return. The command doctor names the policy.',
    );
    const content = {
      exchange: '',
      routingKey: note,
      properties: { headers: {} },
      body: Buffer.from(String(ready + missing)),
    };
    await refusalOf(connection, (channel) => channel.declareQueue(note, { arguments: NOTE_ARGUMENTS }))
      .then(() => this.copies.publish(content, content, { timeout: SEND_TIMEOUT }))
      .catch(ignore);
  }
}
