import type { FieldTable } from '../protocol/field.js';
import type { MethodFrame } from '../protocol/frames.js';
import type { MethodFields, MethodInput } from '../protocol/methods.js';
import type { ConnectedClient } from './context.js';
import type { Queue } from './queue.js';
import { precondition, Refusal } from './refusal.js';
import { REPLY_QUEUE } from './virtual-host.js';

type Declaration = MethodFrame<
  | `exchange.${'declare' | 'delete' | 'bind' | 'unbind'}`
  | `queue.${'declare' | 'delete' | 'bind' | 'unbind' | 'purge'}`
>;

const clean = (name: string): string => name.replace(/[\r\n]/g, '');

/** The exchange and queue methods of one channel. */
export class Declarations {
  /** What an empty queue name stands for. */
  private lastQueue = '';

  constructor(private readonly client: ConnectedClient) {}

  queue(name: string): Queue {
    return this.client.host.queue(this.queueName(name), this.client);
  }

  /** Returns the fields of the reply. */
  apply({ name, fields }: Declaration): MethodInput<'queue.declare-ok'> | void {
    const { host } = this.client;
    switch (name) {
      case 'exchange.declare':
        if (fields.passive) return void host.exchange(clean(fields.exchange));
        return host.declareExchange(clean(fields.exchange), fields);
      case 'exchange.delete':
        return host.deleteExchange(clean(fields.exchange), fields.ifUnused);
      case 'exchange.bind':
      case 'exchange.unbind':
        return this.link(name === 'exchange.bind', fields.source, 'exchange', fields.destination, fields);
      case 'queue.bind':
      case 'queue.unbind': {
        const queue = this.queueName(fields.queue);
        const routingKey = fields.queue === '' && fields.routingKey === '' ? queue : fields.routingKey;
        return this.link(name === 'queue.bind', fields.exchange, 'queue', queue, { ...fields, routingKey });
      }
      case 'queue.declare':
        return this.declareQueue(fields);
      case 'queue.purge':
        return { messageCount: this.queue(fields.queue).purge() };
      case 'queue.delete':
        return { messageCount: this.deleteQueue(fields) };
    }
  }

  private queueName(name: string): string {
    if (name === '' && this.lastQueue === '') throw new Refusal('notFound', 'no previously declared queue');
    return name === '' ? this.lastQueue : clean(name);
  }

  private link(
    bind: boolean,
    sourceName: string,
    kind: 'queue' | 'exchange',
    name: string,
    { routingKey, arguments: args }: { routingKey: string; arguments: FieldTable },
  ): void {
    const { client } = this;
    const { host } = client;
    const source = host.findExchange(clean(sourceName));
    const destination = kind === 'queue' ? host.findQueue(name, client) : host.findExchange(clean(name));
    if (source && destination) {
      const binding = { source, destination, routingKey, arguments: args };
      return bind ? source.bind(binding) : host.unbind(binding);
    }
    if (!bind) return;
    throw new Refusal(
      'notFound',
      `no ${source ? host.label(kind, name) : host.label('exchange', sourceName)}`,
    );
  }

  private declareQueue(fields: MethodFields<'queue.declare'>): MethodInput<'queue.declare-ok'> {
    const { client } = this;
    const { host } = client;
    const name = clean(fields.queue);
    if (name === REPLY_QUEUE || host.replyConsumers.has(name)) return { queue: name, consumerCount: 1 };
    const queue =
      fields.passive || name.startsWith(`${REPLY_QUEUE}.`)
        ? host.queue(name, client)
        : host.declareQueue(name, fields, client);
    if (!queue.quorum) queue.markUsed();
    this.lastQueue = queue.name;
    return {
      queue: queue.name,
      messageCount: queue.backlog.length,
      consumerCount: queue.consumers.count(queue.unacked),
    };
  }

  private deleteQueue({ queue: name, ifEmpty, ifUnused }: MethodFields<'queue.delete'>): number {
    const queue = this.client.host.findQueue(this.queueName(name), this.client);
    if (!queue) return 0;
    if (queue.quorum && (ifEmpty || ifUnused)) {
      throw new Refusal(
        'notImplemented',
        `cannot delete ${queue.label}. queue.delete operations with ${ifUnused ? 'if-unused' : 'if-empty'} flag set are not supported by quorum queues`,
      );
    }
    if (ifEmpty && queue.backlog.length > 0) throw precondition(`${queue.label} not empty`);
    if (ifUnused && queue.consumers.list.length > 0) throw precondition(`${queue.label} in use`);
    return queue.delete();
  }
}
