import type { EncodedMessage } from '../../pool/pending-publish.js';
import { roughSize } from '../../protocol/field.js';
import { readProperties, writeProperties } from '../../protocol/properties.js';
import { TableReader } from '../../protocol/table-reader.js';
import { TableWriter } from '../../protocol/table-writer.js';

/** A message as a row of the outbox has it. */
export interface StoredMessage {
  route: string;
  key: string | undefined;
  /** Counted from the time of the publish. */
  delay: number;
  encoded: EncodedMessage;
}

interface Address extends Pick<EncodedMessage, 'exchange' | 'routingKey' | 'mandatory'> {
  route: string;
  key?: string;
  delay: number;
}

/**
 * The column `head`: an AMQP table with the address, and then the properties as a content header has them.
 * They are bytes, because JSON loses the types of headers, and a text column refuses some characters.
 */
export function writeHead({ route, key, delay, encoded }: StoredMessage, tableDepth: number): Buffer {
  const { exchange, routingKey, mandatory } = encoded;
  const writer = new TableWriter(tableDepth);
  writer.table({ route, exchange, routingKey, mandatory, delay, key } satisfies Address);
  writeProperties(writer, encoded.properties);
  return Buffer.concat(writer.take());
}

/** One reader serves many rows, and shares their recurring names. */
export class StoredMessageReader {
  private readonly reader: TableReader;

  constructor(tableDepth: number) {
    this.reader = new TableReader(tableDepth);
  }

  read(head: Buffer, body: Buffer): StoredMessage {
    const reader = this.reader.reset(head);
    const { route, key, delay, exchange, routingKey, mandatory } = reader.table() as unknown as Address;
    const properties = readProperties(reader);
    const headerSize = properties.headers && roughSize(properties.headers);
    const encoded = { exchange, routingKey, mandatory, properties, body, size: body.length, headerSize };
    return { route, key, delay, encoded };
  }
}
