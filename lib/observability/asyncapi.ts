import type { IncomingRoute, OutgoingRoute } from '../broker/routes.js';
import type { Topology } from '../topology/topology.js';
import type { Outline } from './outline.js';
import { inEnvelope, toJsonSchema, type Json } from './payload-schema.js';

/** What an AsyncAPI document says beyond what the app knows. */
export interface AsyncApiInfo {
  /** @default the `appName` */
  title?: string;
  /** The version of your app's API. @default '1.0.0' */
  version?: string;
  description?: string;
  /** AsyncAPI server objects by name. They are never taken from `url`. @default none */
  servers?: Record<string, { host: string; protocol: string; [field: string]: unknown }>;
}

/** An AsyncAPI 3.0 document, ready for `JSON.stringify`. */
export interface AsyncApiDocument {
  asyncapi: '3.0.0';
  info: { title: string; version: string; description?: string };
  servers?: AsyncApiInfo['servers'];
  defaultContentType: string;
  channels: Record<string, Record<string, unknown>>;
  operations: Record<string, Record<string, unknown>>;
  components: Record<'messages' | 'schemas', Record<string, Record<string, unknown>>>;
}

interface Channel extends Json {
  messages: Record<string, Json>;
}

const EXCHANGE_TYPES = ['topic', 'direct', 'fanout', 'headers'];
const amqp = (fields: Json): Json => ({ amqp: { ...fields, bindingVersion: '0.3.0' } });
const ref = (...path: string[]): { $ref: string } => ({ $ref: `#/${path.join('/')}` });
/** In an address these characters are a parameter, a query or a fragment, and cannot be escaped. */
const addressOf = (name: string): string | null => (/[{}?#]/.test(name) ? null : name);

/** Entries under ids that need no escaping in a `$ref`. */
class Section<Entry> {
  private readonly ids = new Map<string, string>();
  readonly entries = new Map<string, Entry>();

  /** Returns an id that no entry has yet. */
  idFor(name: string): string {
    const base = name.replace(/[^A-Za-z0-9.-]+/g, '_');
    let id = base;
    for (let count = 2; this.entries.has(id); count++) id = `${base}-${count}`;
    return id;
  }

  add(name: string, entry: Entry): string {
    const id = this.idFor(name);
    this.entries.set(id, entry);
    return id;
  }

  /** Adds one entry for each `identity`. */
  once(identity: unknown[], name: string, entry: Entry): string {
    const key = JSON.stringify(identity);
    if (!this.ids.has(key)) this.ids.set(key, this.add(name, entry));
    return this.ids.get(key)!;
  }

  toJSON(): Record<string, Entry> {
    return Object.fromEntries(this.entries);
  }
}

export function toAsyncApi({ appName, routes, topology }: Outline, info: AsyncApiInfo): AsyncApiDocument {
  const { title = appName, version = '1.0.0', description, servers } = info;
  const builder = new Builder(topology);
  for (const route of routes.incoming) builder.receive(route);
  for (const route of routes.outgoing) builder.send(route);
  for (const { name } of topology.queues) builder.queue(name);
  for (const { source, routingKey, type, destination } of topology.bindings) {
    builder.bind(source, routingKey, type === 'queue' ? { queue: destination } : { exchange: destination });
  }
  const { channels, operations, messages, schemas } = builder;
  const document = {
    asyncapi: '3.0.0',
    info: { title, version, description },
    servers,
    defaultContentType: 'application/json',
    channels,
    operations,
    components: { messages, schemas },
  };
  // This also drops every `undefined`, which YAML writers and validators trip over.
  return JSON.parse(JSON.stringify(document)) as AsyncApiDocument;
}

class Builder {
  readonly channels = new Section<Channel>();
  readonly operations = new Section<Json>();
  readonly messages = new Section<Json>();
  readonly schemas = new Section<Json>();

  constructor(private readonly topology: Topology) {}

  receive(route: IncomingRoute): void {
    const { name, queue, exchange, routingKeys, types, temporary } = route;
    const channel = temporary ? this.temporaryQueue(queue) : this.queue(queue);
    if (temporary && exchange) {
      for (const key of routingKeys.length > 0 ? routingKeys : ['#']) this.bind(exchange, key, { channel });
    }
    const payload = this.payload(route, 'input');
    const messages = (types.length > 0 ? types : [undefined]).map((messageType) =>
      this.message(channel, route, messageType ?? name, { ...payload, bindings: amqp({ messageType }) }),
    );
    this.operations.add(`receive.${name}`, {
      action: 'receive',
      title: route.handler,
      channel: ref('channels', channel),
      messages,
      reply: route.responds ? { address: { location: '$message.header#/replyTo' } } : undefined,
      bindings: amqp({ ack: true }),
      'x-routing-keys': routingKeys.length > 0 ? routingKeys : undefined,
      'x-attempts': route.attempts,
      'x-error-queue': route.errorQueue,
    });
  }

  send(route: OutgoingRoute): void {
    const { name, exchange, routingKey, type: messageType, contentEncoding } = route;
    const channel =
      exchange === '' && routingKey ? this.queue(routingKey) : this.exchange(exchange, routingKey);
    const fields = { ...this.payload(route, 'output'), bindings: amqp({ messageType, contentEncoding }) };
    this.operations.add(`send.${name}`, {
      action: 'send',
      title: name,
      channel: ref('channels', channel),
      messages: [this.message(channel, route, messageType ?? name, fields)],
      bindings: amqp({ deliveryMode: route.persistent ? 2 : 1 }),
    });
  }

  /** An implied queue is used as it is found on the broker, so only its name is known. */
  queue(name: string): string {
    const listed = this.topology.queues.find((queue) => queue.name === name && !queue.implied);
    const { durable, exclusive, autoDelete, type } = listed ?? {};
    return this.channels.once(['queue', name], name, {
      address: addressOf(name),
      messages: {},
      bindings: amqp({ is: 'queue', queue: { name, durable, exclusive, autoDelete } }),
      'x-queue-type': type,
    });
  }

  /** The bindings of AsyncAPI cannot say where an exchange routes to. */
  bind(exchange: string, key: string, destination: Json): void {
    const channel = this.channels.entries.get(this.exchange(exchange, key))!;
    channel['x-routes-to'] = [...((channel['x-routes-to'] as Json[] | undefined) ?? []), destination];
  }

  private temporaryQueue(route: string): string {
    return this.channels.once(['temporary', route], route, {
      address: null,
      messages: {},
      bindings: amqp({ is: 'queue', queue: { durable: false, exclusive: true } }),
    });
  }

  /** `key` is undefined if the routing key depends on the message. */
  private exchange(name: string, key: string | undefined): string {
    const listed = this.topology.exchanges.find((exchange) => exchange.name === name && !exchange.implied);
    const { durable, autoDelete } = listed ?? {};
    const type = name === '' ? 'default' : EXCHANGE_TYPES.find((known) => known === listed?.type);
    const label = [name || 'amq.default', key].filter(Boolean).join('.');
    return this.channels.once(['exchange', name, key], label, {
      ...(key === undefined
        ? { address: '{key}', parameters: { key: { description: 'Depends on the message.' } } }
        : { address: addressOf(key), 'x-routing-key': key }),
      messages: {},
      bindings: amqp({ is: 'routingKey', exchange: { name, type, durable, autoDelete } }),
    });
  }

  private message(channel: string, route: IncomingRoute | OutgoingRoute, name: string, fields: Json): Json {
    const id = this.messages.add(name, { name, contentType: route.contentType, ...fields });
    this.channels.entries.get(channel)!.messages[id] = ref('components', 'messages', id);
    return ref('channels', channel, 'messages', id);
  }

  private payload({ name, schema, envelope }: IncomingRoute | OutgoingRoute, side: 'input' | 'output'): Json {
    if (envelope === 'custom') return { summary: 'Its body is in a custom envelope.' };
    const body = ref('components', 'schemas', this.schemas.idFor(name));
    const converted = schema && toJsonSchema(schema, side, body.$ref);
    if (typeof converted !== 'object')
      return { summary: converted, payload: envelope && inEnvelope({}, envelope) };
    this.schemas.add(name, converted);
    return { payload: envelope ? inEnvelope(body, envelope) : body };
  }
}
