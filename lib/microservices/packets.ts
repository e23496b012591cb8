import { RmqRecord, type Serializer } from '@nestjs/microservices';
import type { Runtime } from '../broker/runtime.js';
import { reasonOf } from '../common/thrown.js';
import { PIPE_THROUGH } from '../config/plug-resolver.js';
import { overlay, type PublishOptions } from '../config/route-options.js';
import { checkCallOptions } from '../config/schemas.js';
import { plugFrom } from '../pipeline/plug.js';
import { stamp } from '../pipeline/plugs/stamp.js';
import { EncodeError, LimitError } from '../protocol/errors.js';
import type { FieldTable } from '../protocol/field.js';
import { withOptions, type OutgoingPipeline } from '../publishing/publisher.js';
import { JSON_TYPE } from '../serialization/serializers.js';
import { unknownOption } from './options.js';

/** An event, a request or a reply, as Nest's transports write it. */
export type Packet = Record<string, unknown>;

/** amqplib's options of a publish. */
interface RecordOptions extends Record<string, unknown> {
  headers?: FieldTable;
  deliveryMode?: boolean | number;
  CC?: string | string[];
  BCC?: string | string[];
}

/** The options of a record that a publish takes under the same name. */
const PLAIN_OPTIONS = [
  ...['mandatory', 'persistent', 'contentType', 'contentEncoding', 'priority', 'expiration'],
  ...['correlationId', 'replyTo', 'messageId', 'timestamp', 'type', 'userId', 'appId'],
];

const recordSerializer: Serializer<Packet, Packet> = {
  serialize(packet) {
    const key = 'data' in packet ? 'data' : 'response';
    const record = packet[key];
    if (!(record instanceof RmqRecord)) return packet;
    return Object.assign({}, packet, { [key]: record.data as unknown, options: record.options });
  },
};

/** Nest's transport writes JSON, whatever the content type and encoding claim. */
const writeJson = plugFrom((next) => (message) => {
  try {
    message.body = JSON.stringify(message.body);
  } catch (cause) {
    throw new EncodeError(`Cannot write the packet as JSON: ${reasonOf(cause)}`, { cause });
  }
  return next(message);
});

/** Nest's transport reads JSON, or else text, whatever the content type claims. */
export function readContent(content: Buffer, maxMessageSize = Infinity): unknown {
  if (content.length > maxMessageSize)
    throw new LimitError(
      `The body has ${content.length} bytes, more than the ${maxMessageSize} of maxMessageSize.`,
    );
  const text = content.toString();
  try {
    return JSON.parse(text);
  } catch {
    return text;
  }
}

/** Prepares packets for the broker's publisher. */
export class PacketWriter {
  private readonly pipeline: OutgoingPipeline;

  constructor(
    private readonly runtime: Runtime,
    private readonly route: string,
    private readonly serializer: Serializer = recordSerializer,
    base: PublishOptions = {},
  ) {
    const { timeout } = runtime.table.defaults.outgoing;
    const options = { contentType: JSON_TYPE, timeout, ...base };
    this.pipeline = runtime.publisher.compile(options, `the transport of ${route}`, [
      stamp(),
      PIPE_THROUGH,
      writeJson,
    ]);
  }

  /** A record's options win over `own`. */
  prepare(packet: Packet, own: PublishOptions): { pipeline: OutgoingPipeline; body: unknown } {
    const serialized: unknown = this.serializer.serialize(packet);
    const { options: record } = Object(serialized) as { options?: RecordOptions };
    const call = record ? overlay(own, this.publishOptionsOf(record)) : own;
    const options = overlay(this.pipeline.options, call as OutgoingPipeline['options']);
    // JSON leaves out what is undefined, and a spread is slow on Node 20.
    const body = record ? Object.assign({}, serialized, { options: undefined }) : serialized;
    return { pipeline: withOptions(this.pipeline, options), body };
  }

  private publishOptionsOf({ CC, BCC, deliveryMode, headers, ...rest }: RecordOptions): PublishOptions {
    const options: Record<string, unknown> = {
      headers: { ...headers, ...(CC && { CC: [CC].flat() }), ...(BCC && { BCC: [BCC].flat() }) },
      persistent: deliveryMode === undefined ? undefined : deliveryMode === true || deliveryMode === 2,
    };
    for (const [name, value] of Object.entries(rest)) {
      if (value === undefined || value === null) continue;
      if (PLAIN_OPTIONS.includes(name)) options[name] = value;
      else
        this.runtime.log.warnOnce(`record ${name}`, unknownOption(name, PLAIN_OPTIONS, 'RmqRecord.options.'));
    }
    checkCallOptions(options, this.route);
    return options;
  }
}
