import type { PendingPublish } from './pending-publish.js';

const SURELY_SMALL = 4096;
const MOST_REMEMBERED = 10_000;

/**
 * A missing exchange, a wrong user id or too large a body closes the channel, and leaves every other
 * unconfirmed publish on it in doubt. The first publish of each kind is therefore sent alone, and can harm only itself.
 */
export class Probation {
  private readonly exchanges = new Set(['']);
  private userId: string | undefined;
  private size = SURELY_SMALL;

  mustGoAlone({ resendAlone, exchange, size, properties: { userId } }: PendingPublish): boolean {
    return (
      resendAlone ||
      size > this.size ||
      !this.exchanges.has(exchange) ||
      (userId !== undefined && userId !== this.userId)
    );
  }

  accepted({ exchange, size, properties }: PendingPublish): void {
    if (this.exchanges.size >= MOST_REMEMBERED) this.exchanges.clear();
    this.exchanges.add(exchange);
    this.userId = properties.userId ?? this.userId;
    // The slack keeps slowly growing bodies from each going alone.
    this.size = Math.max(this.size, size * 1.02);
  }
}
