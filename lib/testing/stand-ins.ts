import type { MemoryBroker } from '../memory/memory-broker.js';
import type { Message } from '../pipeline/message.js';
import { isDirectReplyAddress } from '../rabbitmq/direct-reply.js';
import type { WatchedBroker } from './watched-broker.js';

/** Declares what the receivers of these routes would have. It does so at each publish, as the key can vary. */
export function standInFor(routes: readonly string[], broker: WatchedBroker, memory: MemoryBroker): void {
  if (routes.length === 0) return;
  const { runtime, vhost } = broker;
  const early: Message[] = [];
  const receive = ({ exchange, routingKey, route }: Message): void =>
    memory.addReceiver(vhost, exchange, routingKey, `external.${route}`);
  runtime.pipelines.outermost.outgoing.push((next) => (message) => {
    if (!routes.includes(message.route) || isDirectReplyAddress(message.routingKey)) return next(message);
    // The app's own topology comes first, or the two could conflict.
    if (runtime.pool.publishers.some((link) => link.hasConnected)) receive(message);
    else early.push(message);
    return next(message);
  });
  runtime.events.stream.subscribe(({ type }) => {
    if (type === 'connected') early.splice(0).forEach(receive);
  });
}
