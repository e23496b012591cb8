/** A broker returns what is sent `mandatory` to such an address, even when it has delivered the message. */
export function isDirectReplyAddress(queue: string): boolean {
  return queue.startsWith('amq.rabbitmq.reply-to.') || queue.startsWith('amq.direct.reply-to.');
}
