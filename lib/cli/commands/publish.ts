import { isUtf8 } from 'node:buffer';
import { createReadStream } from 'node:fs';
import { addAbortSignal, type Readable } from 'node:stream';
import { describeTarget } from '../../client/confirms.js';
import { PublishError } from '../../client/errors.js';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { looksExported } from '../../queues/record.js';
import { decodeText } from '../../serialization/charset.js';
import { isInexactNumber } from '../../serialization/json.js';
import { BYTES_TYPE, JSON_TYPE, startsLikeJson } from '../../serialization/serializers.js';
import { setEntry, type FieldTable } from '../../protocol/field.js';
import { notFound } from '../../queues/counting.js';
import { UsageError } from '../arguments.js';
import type { Command } from '../command.js';
import type { CommandContext } from '../command-context.js';

/** Room for a record's headers, which come before its body. */
const RECORD_START = 256 * 1024;

export const publish: Command = {
  name: 'publish',
  operands: ['<queue>', '[body]'],
  summary: 'Publish one message from an argument, a file or standard input',
  options: ['exchange', 'file', 'header', 'content-type', 'type', 'message-id', 'correlation-id'],
  examples: [
    `publish emails '{"to":"ada@example.com"}'`,
    'publish order.placed --exchange shop --file order.json --header tenant=acme',
    'publish scans --content-type image/png < scan.png',
  ],

  async run([to, argument], values, context) {
    const headers = headersFrom(values.header ?? []);
    const body = await bodyFrom(argument, values.file, context);
    refuseRecord(body);
    const options = {
      exchange: values.exchange,
      headers,
      contentType: values['content-type'] ?? contentTypeOf(body),
      type: values.type,
      messageId: values['message-id'],
      correlationId: values['correlation-id'],
      signal: context.terminal.signal,
    };
    if (
      !values['content-type'] &&
      options.contentType === BYTES_TYPE &&
      startsLikeJson(body.toString('latin1', 0, 256))
    ) {
      context.terminal.note(
        'The body starts like JSON but is not valid UTF-8, so it goes as bytes. Name its charset with --content-type "application/json; charset=…".',
      );
    }
    await context.publishing();
    const sent = await context.runtime.publisher.publish(to, body, options).catch((cause: unknown) => {
      if (!(cause instanceof PublishError && cause.code === 'UNROUTABLE')) throw cause;
      // The library's own advice is about routes and topology, which only an app has.
      if (values.exchange === undefined) throw notFound(to, cause);
      throw new Error(`No queue is bound to ${quote(values.exchange)} for the key ${quote(to)}.`, { cause });
    });
    const { messageId, exchange, routingKey, contentType } = sent;
    await context.report({ messageId, exchange, routingKey, contentType, bytes: body.length }, [
      `Published ${messageId} to ${describeTarget(sent)} (${contentType}, ${body.length} bytes).`,
    ]);
  },
};

/** Some editors, and Windows PowerShell, begin even an empty file with a byte order mark. */
function isEmpty(content: Buffer): boolean {
  return content.length <= 3 && ['', 'efbbbf', 'fffe', 'feff'].includes(content.toString('hex'));
}

function refuseRecord(body: Buffer): void {
  const start = body.toString('latin1', 0, RECORD_START).replace(/^(\xef\xbb\xbf|\xff\xfe|\xfe\xff)|\0/g, '');
  if (!looksExported(start)) return;
  throw new UsageError(
    'The body is the record of a message, with its properties and headers. To send such messages as they were, use export and import.',
  );
}

function headersFrom(pairs: readonly string[]): FieldTable {
  const headers = {};
  for (const pair of pairs) {
    const at = pair.indexOf('=');
    if (at < 1) throw new UsageError('--header must have the form NAME=TEXT.');
    setEntry(headers, pair.slice(0, at), pair.slice(at + 1));
  }
  return headers;
}

async function bodyFrom(
  argument: string | undefined,
  file: string | undefined,
  context: CommandContext,
): Promise<Buffer> {
  const { input } = context.terminal;
  if (argument !== undefined && file !== undefined) throw new UsageError('Give a body or --file, not both.');
  if (argument !== undefined && argument !== '-') return Buffer.from(argument);
  if (file !== undefined && file !== '-') {
    const content = await readAll(createReadStream(file), quote(file), context);
    if (!isEmpty(content)) return content;
    throw new UsageError(`The file ${quote(file)} is empty. For an empty body, give '' as an argument.`);
  }
  const asked = (argument ?? file) === '-';
  const body = input.isTTY && !asked ? undefined : await readAll(input, 'standard input', context);
  // An empty pipe is more often a command that failed than a message.
  if (body && !isEmpty(body)) return body;
  throw new UsageError("There is no body. Give an argument ('' for an empty one), --file or standard input.");
}

async function readAll(
  input: Readable,
  what: string,
  { runtime, terminal }: CommandContext,
): Promise<Buffer> {
  const limit = runtime.settings.limits.outgoingBody;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of addAbortSignal(terminal.signal, input) as AsyncIterable<Buffer>) {
      size += chunk.length;
      if (size > limit) throw new Error(`it has more than the ${limit} bytes that a body may have`);
      chunks.push(chunk);
    }
  } catch (cause) {
    terminal.signal.throwIfAborted();
    throw new Error(`Cannot read ${what}: ${reasonOf(cause)}.`, { cause });
  }
  return Buffer.concat(chunks);
}

/** Windows PowerShell writes files as UTF-16. */
function isWideJson(body: Buffer): boolean {
  try {
    return typeof JSON.parse(decodeText(body, undefined)) === 'object';
  } catch {
    return false;
  }
}

function contentTypeOf(body: Buffer): string {
  if (!isUtf8(body) || body.includes(0)) return isWideJson(body) ? JSON_TYPE : BYTES_TYPE;
  const text = body.toString().trimStart();
  if (isInexactNumber(text)) return 'text/plain';
  try {
    JSON.parse(text);
    return JSON_TYPE;
  } catch (error) {
    if (!/^[{[]/.test(text)) return 'text/plain';
    throw new UsageError(
      `The body starts like JSON, but is not: ${reasonOf(error)}. Mend it, or add --content-type to send it as it is.`,
    );
  }
}
