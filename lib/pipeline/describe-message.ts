import { quote } from '../common/text.js';
import type { Message } from './message.js';

/** Names a message in a log line. The body never appears: it may be private. */
export function describeMessage({ messageId, queue, route }: Message): string {
  const id = typeof messageId === 'string' ? `Message ${quote(messageId)}` : 'A message';
  return queue ? `${id} from ${quote(queue)}` : `${id} on route ${quote(route)}`;
}
