import type { Broker } from 'nestjs-amqp-broker';
import { filter, firstValueFrom, ReplaySubject, timeout } from 'rxjs';
import type { Invoice, Order } from './schemas.js';

const STOPS = [
  { title: 'An order is billed, and its invoice is mailed', item: 'coffee', quantity: 2 },
  { title: 'A payment fails, and succeeds when it is retried', item: 'grinder', quantity: 1 },
  { title: 'An item has no price, so its order is parked', item: 'teapot', quantity: 1 },
];

/** Plays the customer: places three orders over HTTP, and follows each to its end. */
export async function tour(shopUrl: string, broker: Broker): Promise<void> {
  const finished = new ReplaySubject<string | undefined>();
  const watching = broker.events$.subscribe((event) => {
    if (event.type !== 'settled') return;
    const { status, route, body, messageId } = event.message;
    if (status === 'park') finished.next(messageId);
    else if (status === 'ack' && route === 'invoices') finished.next((body as Invoice).orderId);
  });
  for (const [index, { title, item, quantity }] of STOPS.entries()) {
    console.log(`\n${index + 1}. ${title}`);
    const response = await fetch(`${shopUrl}/orders`, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify({ customer: 'ada@example.com', item, quantity }),
    });
    if (!response.ok) throw new Error(`The shop answered ${response.status}: ${await response.text()}`);
    const { id } = (await response.json()) as Order;
    const lost = (): never => {
      throw new Error(`Order ${id} did not finish here. Is another copy of the shop on the same broker?`);
    };
    await firstValueFrom(
      finished.pipe(
        filter((orderId) => orderId === id),
        timeout({ first: 30_000, with: lost }),
      ),
    );
  }
  watching.unsubscribe();
}
