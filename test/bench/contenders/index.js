/**
 * A contender's file exports three functions. Each connects, and resolves with `close()` and:
 *
 * - `publisher({ url, queue, size, persistent })`: `send(body)`, which resolves on the broker's confirm.
 * - `consumer({ url, queue, size, prefetch, handle })`: nothing more. It calls `handle(body)`, then acks.
 * - `rpc({ url, queue, size, prefetch, handle })`: `send(body)`, which resolves with what `handle` returned.
 *
 * The queue exists and is durable. Bodies are objects, so JSON is part of the measured work.
 */
export const CONTENDERS = {
  ours: 'nestjs-amqp-broker',
  amqplib: 'amqplib',
  'rabbitmq-client': 'rabbitmq-client',
  cloudamqp: '@cloudamqp/amqp-client',
  golevelup: '@golevelup/nestjs-rabbitmq',
  microservices: '@nestjs/microservices',
};
