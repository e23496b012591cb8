import { DecodeError } from './decode-error.js';
import type { FieldTable } from '../protocol/field.js';

// Some producers put binary framing around a body that its content type says nothing of.

const TO_GET_THE_BYTES = 'set contentType "application/octet-stream" on the route to get the bytes';

/** Spring AMQP joins messages into one body, with a length of four bytes before each. */
export function refuseSpringBatch(body: Buffer, { headers }: { headers: FieldTable }): void {
  if (headers.springBatchFormat === undefined || body.length < 4) return;
  // The header alone proves nothing: a service may have copied it onto a message of its own.
  if (body[0] !== 0 && body.readUInt32BE(0) > body.length - 4) return;
  throw new DecodeError(
    `The body is a Spring AMQP batch of several messages (springBatchFormat). Have the producer send them singly, or ${TO_GET_THE_BYTES}.`,
  );
}

/** An AMQP 1.0 section is this, then a byte for its kind, then one encoded value. */
const SECTION_START = 0x0053;
const Section = { data: 0x75, value: 0x77, footer: 0x78 } as const;
const NULL = 0x40;

/** The types that are read, by format code: binary, string and symbol, each in a short and a long form. */
const FORMATS: Readonly<Record<number, { lengthBytes: number; isText: boolean }>> = {
  0xa0: { lengthBytes: 1, isText: false },
  0xb0: { lengthBytes: 4, isText: false },
  0xa1: { lengthBytes: 1, isText: true },
  0xb1: { lengthBytes: 4, isText: true },
  0xa3: { lengthBytes: 1, isText: true },
  0xb3: { lengthBytes: 4, isText: true },
};

/** RabbitMQ passes on an AMQP 1.0 body that is not plain data still encoded, and says so in `type`. */
export function isAmqp10(body: Buffer, { type }: { type: string | undefined }): boolean {
  return type === 'amqp-1.0' && body[0] === 0;
}

/** The bytes of a string or binary value, or of several data sections. Text is always UTF-8. */
export function readAmqp10(body: Buffer): { content: Buffer; isText: boolean } {
  const content = Buffer.alloc(body.length);
  let size = 0;
  let isText = false;
  let at = 0;
  while (at < body.length) {
    if (at + 4 > body.length || body.readUInt16BE(at) !== SECTION_START) throw unreadable('malformed');
    const section = body[at + 2];
    const code = body[at + 3]!;
    at += 4;
    if (section === Section.footer) break;
    if (section === Section.value && code === NULL) continue;
    const format = section === Section.value || section === Section.data ? FORMATS[code] : undefined;
    if (!format) throw unreadable('neither a string nor binary');
    const start = at + format.lengthBytes;
    at = start > body.length ? Infinity : start + body.readUIntBE(at, format.lengthBytes);
    if (at > body.length) throw unreadable('cut short');
    size += body.copy(content, size, start, at);
    isText = format.isText;
  }
  return { content: content.subarray(0, size), isText };
}

function unreadable(fault: string): DecodeError {
  return new DecodeError(
    `The body is an AMQP 1.0 value that is ${fault}. Have the producer send a string or a data section, or ${TO_GET_THE_BYTES}.`,
  );
}
