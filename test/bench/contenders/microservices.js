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

/** How the options of Nest's transport become those of a microservice, and a client. */
const NESTS_OWN = { serve: (settings) => settings, call: (settings) => ClientProxyFactory.create(settings) };

async function connect(options, { call } = NESTS_OWN) {
  const client = call(transport(options, { persistent: true }));
  await client.connect();
  return client;
}

async function listen({ prefetch, handle, noAck = false, ...options }, decorator, { serve } = NESTS_OWN) {
  class Handler {
    async handle(body, context) {
      const result = await handle(body);
      if (!noAck) context.getChannelRef().ack(context.getMessage());
      return result;
    }
  }
  Payload()(Handler.prototype, 'handle', 0);
  Ctx()(Handler.prototype, 'handle', 1);
  decorateHandle(Handler, decorator);
  Controller()(Handler);
  const app = await NestFactory.createMicroservice(moduleClass({ controllers: [Handler] }), {
    ...APP_OPTIONS,
    ...serve(transport(options, { noAck, prefetchCount: prefetch })),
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

/** With `asWritten` the app is as most are, and has no record that gives its messages our properties. */
export async function rpc({ handle, asWritten, ...options }, ends) {
  const wrap = (body, properties) => (asWritten ? body : new RmqRecord(body, properties()));
  const reply = asWritten ? handle : async (body) => wrap(await handle(body), replyOptions);
  const server = await listen({ ...options, handle: reply }, MessagePattern(NEST_PATTERN), ends);
  const client = await connect(options, ends);
  const send = (body) =>
    lastValueFrom(client.send(NEST_PATTERN, wrap(body, requestOptions)).pipe(timeout(RPC_TIMEOUT)));
  return { send, close: () => Promise.all([server.close(), client.close()]) };
}
