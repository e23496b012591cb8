import { quote } from '../common/text.js';

/** As much of a `Message` as names it. */
export interface NamedMessage {
  messageId: string | undefined;
  queue: string;
  route: string;
}

/** Names a message in a log line. The body never appears: it may be private. */
export function describeMessage({ messageId, queue, route }: NamedMessage): string {
  const id = typeof messageId === 'string' ? `Message ${quote(messageId)}` : 'A message';
  return queue ? `${id} from ${quote(queue)}` : `${id} on route ${quote(route)}`;
}
