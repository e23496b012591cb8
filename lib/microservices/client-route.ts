import type { Deserializer, ReadPacket, WritePacket } from '@nestjs/microservices';
import type { Runtime } from '../broker/runtime.js';
import type { Delivery } from '../client/delivery.js';
import { ClosedError, PublishError } from '../client/errors.js';
import { quote } from '../common/text.js';
import { isPromiseLike } from '../common/thrown.js';
import { uuidSource } from '../common/uuid.js';
import type { PublishOptions } from '../config/route-options.js';
import type { FieldTable } from '../protocol/field.js';
import type { Declarations } from './declarations.js';
import type { AmqpClientOptions } from './options.js';
import { PacketWriter, readContent, type Packet } from './packets.js';

/** On Nest 12, a dispatch hook can add metadata, which travels as headers. */
type Outgoing = ReadPacket & { metadata?: FieldTable };

/** The outgoing route of an `AmqpClient`, for its events and its requests. */
export class ClientRoute {
  private readonly name: string;
  private readonly writer: PacketWriter;
  private readonly nextId = uuidSource();
  /** Ends each request that waits, with an error. */
  private readonly requests = new Set<(error: unknown) => void>();

  constructor(
    private readonly runtime: Runtime,
    private readonly options: AmqpClientOptions,
    private readonly declarations: Declarations,
    private readonly deserializer: Deserializer,
  ) {
    const { routesByPattern, exchange, queue } = declarations;
    this.name = routesByPattern ? exchange : queue;
    this.writer = new PacketWriter(runtime, this.name, options.serializer, {
      exchange: routesByPattern ? exchange : '',
      persistent: options.persistent,
      envelope: 'nest',
    });
  }

  /** Resolves when the broker has the event. `key` is the pattern as Nest normalizes it. */
  async emit(outgoing: Outgoing, key: string): Promise<void> {
    const { publisher, log } = this.runtime;
    const { pipeline, body } = this.writer.prepare(packetOf(outgoing), this.address(key, outgoing));
    try {
      await publisher.send(publisher.draft(pipeline, this.name, body));
    } catch (error) {
      // An event on an exchange may well have no subscriber.
      const optional = this.declarations.routesByPattern && !pipeline.options.mandatory;
      if (!optional || !(error instanceof PublishError) || error.code !== 'UNROUTABLE') throw error;
      const line = `The event ${quote(key)} reached no queue, because none is bound to ${quote(this.name)} for it.`;
      log.trouble(`unbound ${this.name}`, line, 'warn');
    }
  }

  /** Gives `callback` each reply in order. The function that is returned stops listening. */
  send(outgoing: Outgoing, key: string, callback: (reply: WritePacket) => void): () => void {
    const id = this.nextId();
    const packet = packetOf(outgoing);
    packet.id = id;
    const { pipeline, body } = this.writer.prepare(packet, this.address(key, outgoing));
    // A deserializer may be asynchronous, and neither a reply nor a failure may overtake it.
    let reading = Promise.resolve();
    const inTurn = (read: () => WritePacket | Promise<WritePacket>): void => {
      reading = reading.then(read).then(callback, (err: unknown) => callback({ err, isDisposed: true }));
    };
    const fail = (err: unknown): void => inTurn(() => ({ err, isDisposed: true }));
    const hangUp = this.runtime.requester.converse({
      id,
      route: this.name,
      pipeline,
      body,
      onReply: (reply) => inTurn(() => this.read(reply)),
      onFailure: fail,
    });
    this.requests.add(fail);
    return () => {
      this.requests.delete(fail);
      hangUp();
    };
  }

  close(): void {
    // Apps compare with this text of Nest's.
    for (const fail of this.requests) fail(new ClosedError('Connection closed'));
  }

  private address(key: string, { metadata }: Outgoing): PublishOptions {
    const { headers } = this.options;
    return {
      to: this.declarations.routesByPattern ? key : this.name,
      headers: (metadata ?? headers) && { ...metadata, ...headers },
    };
  }

  private read({ body, properties }: Delivery): WritePacket | Promise<WritePacket> {
    const content = readContent(body, this.options.maxMessageSize);
    const packet = this.deserializer.deserialize(content, properties) as WritePacket | Promise<WritePacket>;
    return isPromiseLike(packet) ? packet.then(replyOf) : replyOf(packet);
  }
}

function packetOf(outgoing: Outgoing): Packet {
  const packet: Packet = Object.assign({}, outgoing as object as Packet);
  if ('metadata' in packet) delete packet.metadata;
  return packet;
}

function replyOf({ err, response, isDisposed }: WritePacket<unknown>): WritePacket<unknown> {
  return { err: err as unknown, response, isDisposed: Boolean(isDisposed || err) };
}
