import { APP_OPTIONS, decorateHandle, moduleClass } from '../nest-app.js';
import {
  NEST_PATTERN,
  publishOptions,
  queueOptions,
  replyOptions,
  requestOptions,
  RPC_TIMEOUT,
} from '../wire.js';
import { Controller, Logger } from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import {
  ClientProxyFactory,
  Ctx,
  EventPattern,
  MessagePattern,
  Payload,
  RmqRecord,
  Transport,
} from '@nestjs/microservices';
import { lastValueFrom, timeout } from 'rxjs';

// A client alone has no app to set this.
Logger.overrideLogger(APP_OPTIONS.logger);

const transport = ({ url, queue, queueType }, options) => ({
  transport: Transport.RMQ,
  options: {
    urls: [url],
    queue,
    queueOptions: queueOptions(queueType),
    socketOptions: { connectionOptions: { noDelay: true } },
    ...options,
  },
});

async function connect(options) {
  const client = ClientProxyFactory.create(transport(options, { persistent: true }));
  await client.connect();
  return client;
}

async function listen({ prefetch, handle, ...options }, decorator) {
  class Handler {
    handle(body, context) {
      const result = handle(body);
      context.getChannelRef().ack(context.getMessage());
      return result;
    }
  }
  Payload()(Handler.prototype, 'handle', 0);
  Ctx()(Handler.prototype, 'handle', 1);
  decorateHandle(Handler, decorator);
  Controller()(Handler);
  const app = await NestFactory.createMicroservice(moduleClass({ controllers: [Handler] }), {
    ...APP_OPTIONS,
    ...transport(options, { noAck: false, prefetchCount: prefetch }),
  });
  await app.listen();
  return { close: () => app.close() };
}

export async function publisher(options) {
  const client = await connect(options);
  const send = (body) => lastValueFrom(client.emit(NEST_PATTERN, new RmqRecord(body, publishOptions())));
  return { send, close: () => client.close() };
}

export function consumer(options) {
  return listen(options, EventPattern(NEST_PATTERN));
}

export async function rpc({ handle, ...options }) {
  const reply = (body) => new RmqRecord(handle(body), replyOptions());
  const server = await listen({ ...options, handle: reply }, MessagePattern(NEST_PATTERN));
  const client = await connect(options);
  const send = (body) =>
    lastValueFrom(
      client.send(NEST_PATTERN, new RmqRecord(body, requestOptions())).pipe(timeout(RPC_TIMEOUT)),
    );
  return { send, close: () => Promise.all([server.close(), client.close()]) };
}
