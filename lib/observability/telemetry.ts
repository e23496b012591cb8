import { context, propagation, ROOT_CONTEXT, SpanKind, trace, type Context } from '@opentelemetry/api';
import { Broker } from '../broker/broker.js';
import type { BrokerEvent } from '../broker/events.js';
import type { Runtime } from '../broker/runtime.js';
import type { RequestOptions } from '../config/route-options.js';
import { deliveriesOf, deliveryOf } from '../consuming/delivery/delivery.js';
import type { Message } from '../pipeline/message.js';
import type { Layer } from '../pipeline/plug.js';
import { publishContextOf } from '../publishing/publish-context.js';
import {
  messageAttributes,
  operationOn,
  queueAttributes,
  requestOn,
  serverAttributes,
  type Operation,
} from './conventions.js';
import { currentInstruments } from './instruments.js';
import { OutboxGauges } from './outbox-gauges.js';
import { contextFrom, linksTo, Traced, withFailure } from './spans.js';

/** A delivery's span, and the context that its producer sent along. */
interface Processing {
  traced: Traced;
  operation: Operation;
  creation: Context;
}

/** The broker of a runtime that has compiled no route yet, with spans and metrics. */
export function createTracedBroker(runtime: Runtime): Broker {
  const telemetry = new Telemetry(runtime);
  const { incoming, outgoing, batch } = runtime.pipelines.outermost;
  incoming.push(telemetry.incoming);
  outgoing.push(telemetry.outgoing);
  batch.push(telemetry.batch);
  runtime.events.stream.subscribe((event) => telemetry.count(event));

  // A request outlasts its pipeline, so no layer sees its reply or its timeout.
  class TracedBroker extends Broker {
    override request<Reply>(route: string, body: unknown, options?: RequestOptions): Promise<Reply> {
      return telemetry.request(route, () => super.request<Reply>(route, body, options));
    }
  }
  return new TracedBroker(runtime);
}

class Telemetry {
  private readonly instruments = currentInstruments((meter) => this.outboxGauges?.moveTo(meter));
  private readonly outboxGauges: OutboxGauges | undefined;
  private readonly deliveries = new WeakMap<Message, Processing>();

  constructor(private readonly runtime: Runtime) {
    const { database } = runtime;
    this.outboxGauges = database && new OutboxGauges(database);
  }

  readonly outgoing: Layer = (next) => (message) => {
    const active = context.active();
    const given = contextFrom(message.headers, active);
    // Headers that name another trace ask to continue that trace. Headers that name the active trace were merely passed
    // on.
    const sameTrace = trace.getSpanContext(given)?.traceId === trace.getSpanContext(active)?.traceId;
    const [parent, links] = sameTrace ? [active, []] : [given, linksTo(active)];
    const traced = new Traced(this.sending(message), SpanKind.PRODUCER, parent, links);
    propagation.inject(traced.context, message.headers);
    return traced.run(
      () => next(message),
      (failure) => {
        // Plugs may have chosen another destination, and the connection may be new.
        const { spanName, attributes, details } = this.sending(message);
        traced.span
          .updateName(spanName)
          .setAttributes(attributes)
          .setAttributes(details)
          .setAttributes(messageAttributes(message));
        const { operationDuration, sent } = this.instruments();
        operationDuration.record(traced.end(failure), withFailure(attributes, failure));
        if (failure && publishContextOf(message).handedOver) sent.add(1, withFailure(attributes, failure));
      },
    );
  };

  readonly incoming: Layer = (next) => (message) => {
    const processing = this.startProcessing(message);
    const delivery = deliveryOf(message);
    // An error reply is sent after the pipeline, where the span is no longer active.
    if (delivery.pipeline.replier) propagation.inject(processing.traced.context, message.replyHeaders);
    delivery.onOutcome((outcome) => {
      this.endProcessing(processing, message);
      if (outcome === 'ack' && delivery.duplicate)
        this.instruments().duplicates.add(1, queueAttributes(message.queue, message.route));
      if (delivery.facts.expiry && outcome !== 'void' && outcome !== 'give-back')
        this.instruments().expired.add(1, queueAttributes(message.queue, message.route));
    });
    return context.with(processing.traced.context, next, undefined, message);
  };

  /** A batch's messages belong to different traces, so the batch starts its own trace, linked with each message. */
  readonly batch: Layer = (next) => (batch) => {
    const messages = batch.body as Message[];
    const members = messages.flatMap((message) => this.deliveries.get(message) ?? []);
    const links = members.flatMap(({ creation, operation }) => linksTo(creation, operation.details));
    const { spanName, attributes } = this.processing(batch);
    const details = { 'messaging.batch.message_count': messages.length, 'amqp.route': batch.route };
    const traced = new Traced({ spanName, attributes, details }, SpanKind.CONSUMER, ROOT_CONTEXT, links);
    for (const member of members)
      for (const link of linksTo(traced.context)) member.traced.span.addLink(link);
    return traced.run(
      () => next(batch),
      (failure) => traced.end(failure),
    );
  };

  async request<Reply>(route: string, send: () => Promise<Reply>): Promise<Reply> {
    const operation = requestOn(String(route));
    const traced = new Traced(operation, SpanKind.CLIENT, context.active());
    return traced.run(send, (failure) =>
      this.instruments().operationDuration.record(
        traced.end(failure),
        withFailure(operation.attributes, failure),
      ),
    );
  }

  count(event: BrokerEvent): void {
    // An app that only relays must report its outbox too.
    if (event.type === 'connected' || event.type === 'connectFailed') this.instruments();
    if (event.type === 'closed') this.outboxGauges?.stop();
    // Not in the layer, which a message also passes when its transaction is then undone.
    if (event.type === 'published') this.instruments().sent.add(1, this.sending(event.message).attributes);
    if (event.type === 'subscribed') this.startCounters(event.queue);
    if (event.type !== 'retried' && event.type !== 'parked') return;
    const { message } = event;
    // The message was refused before its pipeline, for example because no handler takes it.
    if (!this.deliveries.has(message)) this.endProcessing(this.startProcessing(message), message);
    this.instruments()[event.type].add(1, queueAttributes(message.queue, message.route));
  }

  /** A series that is born at 1 has not increased, so an alert would miss the first message. */
  private startCounters(queue: string): void {
    const { retried, parked, duplicates, expired } = this.instruments();
    const routes = this.runtime.subscriptions.all.find((one) => one.queue === queue)?.routes ?? [];
    for (const route of routes) {
      retried.add(0, queueAttributes(queue, route));
      parked.add(0, queueAttributes(queue, route));
      duplicates.add(0, queueAttributes(queue, route));
      expired.add(0, queueAttributes(queue, route));
    }
  }

  private startProcessing(message: Message): Processing {
    const operation = this.processing(message);
    Object.assign(operation.details, messageAttributes(message), {
      'messaging.rabbitmq.message.delivery_tag': deliveryOf(message).received.deliveryTag,
      'amqp.attempt': message.attempt,
    });
    // From the root: whatever is active here belongs to the socket, or to another message.
    const creation = contextFrom(message.headers, ROOT_CONTEXT);
    const traced = new Traced(operation, SpanKind.CONSUMER, creation, linksTo(creation));
    const processing = { traced, operation, creation };
    this.deliveries.set(message, processing);
    this.instruments().consumed.add(1, operation.attributes);
    return processing;
  }

  private endProcessing({ traced, operation }: Processing, message: Message): void {
    const { error, status } = message;
    const failed = error !== undefined || status === 'retry' || status === 'park';
    const failure = failed ? { error } : undefined;
    traced.span.setAttribute('amqp.status', status);
    this.instruments().processDuration.record(
      traced.end(failure),
      withFailure(operation.attributes, failure),
    );
  }

  private processing(message: Message): Operation {
    const direct = message.exchange === '' && message.routingKey === message.queue;
    const operation = operationOn(message, 'process', direct);
    Object.assign(
      operation.attributes,
      serverAttributes(deliveriesOf(message)[0]!.session.channel.connection.address),
    );
    return operation;
  }

  private sending(message: Message): Operation {
    const { table, settings, pool } = this.runtime;
    const { route, exchange, routingKey } = message;
    const to = table.outgoing.get(route)?.to ?? table.defaults.outgoing.to ?? route;
    const fixed =
      typeof to === 'string' && routingKey === (exchange === '' ? settings.naming(to, 'queue') : to);
    const operation = operationOn(message, 'send', fixed);
    Object.assign(
      operation.attributes,
      serverAttributes(pool.confirmChannel(route).link.connection?.address),
    );
    return operation;
  }
}
