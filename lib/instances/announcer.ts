import { randomBytes } from 'node:crypto';
import type { Channel } from '../client/channel.js';
import type { Connection } from '../client/connection.js';
import type { Pool } from '../pool/pool.js';
import type { Naming } from '../topology/topology.js';
import { readAnnouncement, type Announcement } from './announcement.js';

export const INSTANCES_EXCHANGE = 'nest-instances';
const EVERYONE = 'all';
const SEND_TIMEOUT = 5000;
/** A process that is frozen must not fill the broker. */
const MOST_UNREAD = 2000;

/** Whether an instance listens for announcements on this queue, whatever `naming` has put around its name. */
export function isAnnouncementQueue(name: string): boolean {
  return name.includes(`${INSTANCES_EXCHANGE}.`);
}

/** Carries announcements over one direct exchange. Each instance has an exclusive queue, bound for all and by its own id. */
export class Announcer {
  private readonly exchange: string;

  constructor(
    private readonly id: string,
    private readonly pool: Pool,
    private readonly naming: Naming,
    private readonly closed: AbortSignal,
  ) {
    this.exchange = naming(INSTANCES_EXCHANGE, 'exchange');
  }

  /** Resolves with the channel on which it listens. Closing that channel deletes the queue. */
  async listen(
    connection: Connection,
    onAnnouncement: (announcement: Announcement) => void,
  ): Promise<Channel> {
    // The broker may still have the queue of a lost link.
    const queue = this.naming(`${INSTANCES_EXCHANGE}.${this.id}.${randomBytes(2).toString('hex')}`, 'queue');
    const args = { 'x-queue-type': 'classic', 'x-max-length': MOST_UNREAD };
    const channel = await this.pool.quota.openForConsumer(connection);
    const take = ({ body }: { body: Buffer }): void => {
      const announcement = readAnnouncement(body);
      if (announcement) onAnnouncement(announcement);
    };
    await channel.declareExchange(this.exchange, 'direct');
    await channel.declareQueue(queue, { durable: false, exclusive: true, autoDelete: true, arguments: args });
    await channel.consume(queue, take, { noAck: true, onCancel: () => void channel.close() });
    for (const key of [EVERYONE, this.id]) await channel.bindQueue(queue, this.exchange, key);
    return channel;
  }

  /** Rejects with `UNROUTABLE` if nobody listens. Without an announcement it only finds that out. */
  send(announcement: Announcement | undefined, to = EVERYONE): Promise<void> {
    const body = Buffer.from(announcement ? JSON.stringify(announcement) : '');
    const message = {
      exchange: this.exchange,
      routingKey: to,
      properties: {},
      body,
      size: body.length,
      mandatory: true,
    };
    return this.pool.copies.publish(message, { timeout: SEND_TIMEOUT, signal: this.closed });
  }
}
