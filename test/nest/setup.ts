import { until } from '../support/index.js';

/** Retries that a test can wait for. */
export const QUICK_RETRY = { attempts: 2, delay: 10 };

/** Waits until `count` deliveries are settled, and resolves with their messages. */
export function settled(events, count = 1) {
  const messages = () => events.filter(({ type }) => type === 'settled').map(({ message }) => message);
  return until(
    () => messages().length >= count && messages(),
    () => `${count} settled deliveries, of which there are ${messages().length}`,
  );
}

export function bodiesOf(messages) {
  return messages.map(({ content }) => JSON.parse(content.toString()));
}
