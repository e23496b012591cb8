import type { Content } from '../client/delivery.js';
import type { Log } from '../common/log.js';
import { quote } from '../common/text.js';
import type { CopyProperties } from '../pipeline/copies.js';
import { senderOf } from '../pipeline/origin.js';
import { LOGIN_HEADER } from '../pipeline/stored-format.js';
import type { CopyChannels } from '../pool/copy-channels.js';
import type { Deadline } from '../pool/pending-publish.js';
import { copyExact } from '../protocol/field.js';
import { isWrongUserId } from '../rabbitmq/replies.js';

/** Where a received message is to go again, and with what. */
export interface Copy {
  exchange: string;
  routingKey: string;
  properties: CopyProperties;
  /** The login that has received the message, if the copy is to vouch for the message's sender. */
  login?: string | undefined;
}

/** Publishes the body of a received message again, and resolves when the broker has the copy. */
export class CopyPublisher {
  private readonly refusedLogins = new Set<string>();

  constructor(
    private readonly channels: CopyChannels,
    private readonly log: Log,
  ) {}

  get obstacle(): string | undefined {
    return this.channels.obstacle;
  }

  publish(original: Content, copy: Copy, deadline: Deadline): Promise<void> {
    const { exchange, routingKey, login } = copy;
    const { body } = original;
    const send = (properties: CopyProperties): Promise<void> =>
      this.channels.publish(
        { exchange, routingKey, properties, body, size: body.length, mandatory: true },
        deadline,
      );
    const signed = this.signed(original, copy.properties, login);
    if (signed === copy.properties) return send(signed);
    return send(signed).catch((error: unknown) => {
      if (!this.noteRefusal((error as Error).cause, login!)) throw error;
      return send(copy.properties);
    });
  }

  /** Vouches for the sender of `original`, if it has one. The broker refuses a `userId` that is not the publisher's own. */
  signed(original: Content, properties: CopyProperties, login: string | undefined): CopyProperties {
    if (login === undefined || senderOf(original, login) === undefined || this.refusedLogins.has(login))
      return properties;
    const headers = Object.assign(copyExact(properties.headers), { [LOGIN_HEADER]: login });
    return Object.assign(copyExact(properties), { userId: login, headers });
  }

  /** Returns whether the broker has closed a channel because it does not know this app by `login`. */
  noteRefusal(error: unknown, login: string): boolean {
    if (!isWrongUserId(error)) return false;
    this.refusedLogins.add(login);
    this.log.warnOnce(
      `login ${login}`,
      `The broker does not know this app as ${quote(login)}, so a retried or replayed message loses its userId. ` +
        'Set username to the name that the broker gives its certificate or token.',
    );
    return true;
  }
}
