import { randomBytes } from 'node:crypto';
import { Exchange, EXCHANGE_TYPES, type Binding, type ExchangeDeclaration } from './exchange.js';
import type { StoredMessage } from './message.js';
import type { Settings } from './options.js';
import { assertSameQueue, toRules, type QueueDeclaration } from './queue-arguments.js';
import { Queue } from './queue.js';
import { notModelled, precondition, Refusal } from './refusal.js';
import type { Scheduler } from './scheduler.js';
import { assertEquivalent, assertName } from './tables.js';

export const REPLY_QUEUE = 'amq.rabbitmq.reply-to';
const ALTERNATE = 'alternate-exchange';
const BUILT_IN = {
  'amq.direct': 'direct',
  'amq.fanout': 'fanout',
  'amq.topic': 'topic',
  'amq.headers': 'headers',
  'amq.match': 'headers',
  'amq.rabbitmq.trace': 'topic',
};

export function generateName(prefix: string): string {
  return prefix + randomBytes(16).toString('base64url');
}

/** One virtual host: its exchanges, queues and bindings, and the routing between them. */
export class VirtualHost {
  readonly queues = new Map<string, Queue>();
  /** The consumers of direct replies, by the address that their requests carry. */
  readonly replyConsumers = new Map<string, (message: StoredMessage) => void>();
  private readonly exchanges = new Map<string, Exchange>();

  constructor(
    readonly name: string,
    readonly settings: Settings,
    readonly scheduler: Scheduler,
  ) {
    for (const [exchange, type] of Object.entries(BUILT_IN)) {
      const internal = exchange.startsWith('amq.rabbitmq.');
      this.addExchange(exchange, { type, durable: true, autoDelete: false, internal, arguments: {} });
    }
  }

  /** How RabbitMQ names a resource in a reply text. */
  label(kind: 'queue' | 'exchange', name: string): string {
    return `${kind} '${name}' in vhost '${this.name}'`;
  }

  findExchange(name: string): Exchange | undefined {
    if (name === '') throw new Refusal('accessRefused', 'operation not permitted on the default exchange');
    return this.exchanges.get(name);
  }

  exchange(name: string): Exchange {
    const exchange = this.findExchange(name);
    if (!exchange) throw new Refusal('notFound', `no ${this.label('exchange', name)}`);
    return exchange;
  }

  findQueue(name: string, connection: object): Queue | undefined {
    const queue = this.queues.get(name);
    if (queue?.owner && queue.owner !== connection) throw locked(queue);
    return queue;
  }

  queue(name: string, connection: object): Queue {
    const queue = this.findQueue(name, connection);
    if (!queue) throw new Refusal('notFound', `no ${this.label('queue', name)}`);
    return queue;
  }

  declareExchange(name: string, declaration: ExchangeDeclaration): void {
    if (!EXCHANGE_TYPES.includes(declaration.type)) {
      const { release } = this.settings;
      if (release.extraExchangeTypes.includes(declaration.type))
        throw notModelled(`the exchange type ${declaration.type}`);
      throw new Refusal(release.unknownExchangeType, `unknown exchange type '${declaration.type}'`);
    }
    const existing = this.findExchange(name);
    if (existing) {
      const flags = ({ type, durable, autoDelete, internal }: ExchangeDeclaration) => ({
        type,
        durable,
        auto_delete: autoDelete,
        internal,
      });
      assertEquivalent(existing.label, flags(declaration), flags(existing.declaration));
      return assertEquivalent(existing.label, declaration.arguments, existing.declaration.arguments, [
        ALTERNATE,
      ]);
    }
    assertNotReserved('exchange', name);
    assertName(this.label('exchange', name), declaration.arguments, ALTERNATE);
    this.addExchange(name, declaration);
  }

  deleteExchange(name: string, ifUnused: boolean): void {
    const exchange = this.findExchange(name);
    if (name.startsWith('amq.')) {
      throw new Refusal('accessRefused', `deletion of system ${this.label('exchange', name)} not allowed`);
    }
    if (ifUnused && exchange?.inUse) throw precondition(`${exchange.label} in use`);
    if (exchange) this.removeExchange(exchange);
  }

  /** An empty name asks for a generated name. */
  declareQueue(wanted: string, declaration: QueueDeclaration, connection: object): Queue {
    const { release } = this.settings;
    if (wanted === '' && declaration.arguments['x-queue-type'] === 'quorum') {
      throw precondition('Cannot declare a server-named queue for type rabbit_quorum_queue');
    }
    assertNotReserved('queue', wanted);
    const name = wanted || generateName('amq.gen-');
    const existing = this.findQueue(name, connection);
    if (existing) {
      if (declaration.exclusive !== existing.declaration.exclusive) throw locked(existing);
      assertSameQueue(existing.label, existing.rules.type, declaration, existing.declaration, release);
      return existing;
    }
    const rules = toRules(this.label('queue', name), declaration, release);
    if (!release.transientQueues && !declaration.durable && !declaration.exclusive) {
      throw new Refusal(
        'internalError',
        'Feature `transient_nonexcl_queues` is deprecated.\nBy default, this feature is not permitted anymore.',
      );
    }
    const queue = new Queue(this, name, declaration, rules, declaration.exclusive ? connection : undefined);
    this.queues.set(name, queue);
    return queue;
  }

  /** Declares what is missing for a publish to reach a queue. Behind an exchange, that queue is `sink`. */
  addReceiver(exchange: string, routingKey: string, sink: string): void {
    const flags = { durable: true, autoDelete: false, exclusive: false, internal: false, arguments: {} };
    const name = exchange === '' ? routingKey : sink;
    const destination = this.queues.get(name) ?? this.declareQueue(name, flags, this);
    if (exchange === '') return;
    if (!this.exchanges.has(exchange)) this.declareExchange(exchange, { ...flags, type: 'topic' });
    const source = this.exchange(exchange);
    source.bind({ source, destination, routingKey, arguments: {} });
  }

  forgetQueue(queue: Queue): void {
    this.queues.delete(queue.name);
    for (const binding of queue.inbound) this.unbind(binding);
  }

  unbind(binding: Binding): void {
    const { source } = binding;
    if (source.unbind(binding) && source.declaration.autoDelete && !source.inUse) this.removeExchange(source);
  }

  /** The queues that a message reaches, each once. */
  route(message: StoredMessage): Queue[] {
    const queues = new Set<Queue>();
    if (message.exchange === '') {
      for (const key of message.keys) if (this.queues.has(key)) queues.add(this.queues.get(key)!);
      return [...queues];
    }
    // A loop over a set also visits the exchanges that are added meanwhile, and visits each only once, so a loop of
    // bindings ends.
    const reached = new Set([this.exchanges.get(message.exchange)]);
    for (const exchange of reached) {
      if (!exchange) continue;
      const bindings = exchange.matching(message);
      for (const { destination } of bindings) {
        if (destination instanceof Exchange) reached.add(destination);
        else queues.add(destination);
      }
      const alternate = exchange.declaration.arguments[ALTERNATE];
      if (bindings.length === 0 && typeof alternate === 'string') reached.add(this.exchanges.get(alternate));
    }
    return [...queues];
  }

  restart(): void {
    for (const queue of this.queues.values()) queue.restart();
    if (this.settings.release.keepsTransientExchanges) return;
    for (const exchange of this.exchanges.values())
      if (!exchange.declaration.durable) this.removeExchange(exchange);
  }

  private addExchange(name: string, declaration: ExchangeDeclaration): void {
    this.exchanges.set(name, new Exchange(name, this.label('exchange', name), declaration));
  }

  private removeExchange(exchange: Exchange): void {
    this.exchanges.delete(exchange.name);
    for (const binding of exchange.bindings()) exchange.unbind(binding);
    for (const binding of exchange.inbound) this.unbind(binding);
  }
}

function assertNotReserved(kind: string, name: string): void {
  if (!name.startsWith('amq.')) return;
  throw new Refusal('accessRefused', `${kind} name '${name}' contains reserved prefix 'amq.*'`);
}

function locked(queue: Queue): Refusal {
  return new Refusal(
    'resourceLocked',
    `cannot obtain exclusive access to locked ${queue.label}. It could be originally declared on another connection or the exclusive property value does not match that of the original declaration.`,
  );
}
