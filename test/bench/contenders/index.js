/**
 * A contender's file exports three functions. Each connects, and resolves with `close()` and:
 *
 * - `publisher({ url, queue, size })`: `send(body)`, which resolves on the confirm of a persistent message.
 * - `consumer({ url, queue, size, prefetch, handle })`: nothing more. It awaits `handle(body)`, then acks.
 * - `rpc({ url, queue, size, prefetch, handle })`: `send(body)`, which resolves with what `handle` returned.
 *
 * Those that move messages also export `parker`, with `parked()`, and `replayer`, with `replay(count)`.
 *
 * The queue exists and is durable, and consumers are told its `queueType`. Bodies are objects, so JSON is part of the measured work.
 */
export const CONTENDERS = {
  ours: 'nestjs-amqp-broker',
  previous: 'its previous release',
  amqplib: 'amqplib',
  'rabbitmq-client': 'rabbitmq-client',
  cloudamqp: '@cloudamqp/amqp-client',
  golevelup: '@golevelup/nestjs-rabbitmq',
  microservices: '@nestjs/microservices',
  bare: 'a bare socket loop',
};

export const NO_PEERS = ['ours', 'previous', 'bare'];
export const RPC_BUILT_IN = ['rabbitmq-client', 'golevelup', 'microservices'];
