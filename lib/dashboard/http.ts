import { once } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import * as v from 'valibot';
import { reasonOf } from '../common/thrown.js';
import { CHANGE_TYPE, type Failure } from './api.js';

/** Room for the fingerprints of the largest snapshot. */
const LARGEST_REQUEST = 6 * 1024 * 1024;

const HEADERS = {
  // Without no-transform, a compressing middleware holds the lines of a slow answer back.
  'cache-control': 'no-store, no-transform',
  'x-accel-buffering': 'no',
  'x-content-type-options': 'nosniff',
  'referrer-policy': 'same-origin',
  'cross-origin-resource-policy': 'same-origin',
  'content-security-policy': "default-src 'none'; frame-ancestors 'none'",
};

/** The request is wrong, and nothing was done. */
export class Refusal extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message);
  }
}

export function sendHtml(response: ServerResponse, html: string, policy: string): void {
  const type = 'text/html; charset=utf-8';
  response.writeHead(200, { ...HEADERS, 'content-type': type, 'content-security-policy': policy }).end(html);
}

/** Each answer is lines of JSON, so that a slow call can report its progress. */
export function sendLine(response: ServerResponse, value: object, status = 200): void {
  if (!response.headersSent)
    response.writeHead(status, { ...HEADERS, 'content-type': 'application/x-ndjson' });
  response.write(`${JSON.stringify(value)}\n`);
}

/** Waits for a slow client, so that lines do not pile up in memory. */
export async function whenDrained(response: ServerResponse, signal: AbortSignal): Promise<void> {
  if (response.writableNeedDrain) await once(response, 'drain', { signal });
}

export function sendFailure(response: ServerResponse, error: unknown): void {
  const failure: Failure = { failure: reasonOf(error) };
  sendLine(response, failure, error instanceof Refusal ? error.status : 503);
  response.end();
}

/** `parsed` is what a parser of the app has made of the body, if such a parser has read the body. */
export async function readChange(request: IncomingMessage, parsed: unknown): Promise<unknown> {
  if (request.headers['content-type'] !== CHANGE_TYPE)
    throw new Refusal(415, `A change has the type ${CHANGE_TYPE}.`);
  const body = request.readableEnded ? parsed : await readBytes(request);
  try {
    return typeof body === 'string' || Buffer.isBuffer(body) ? JSON.parse(String(body)) : body;
  } catch {
    throw new Refusal(400, 'The request is not JSON.');
  }
}

async function readBytes(request: IncomingMessage): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size <= LARGEST_REQUEST) chunks.push(chunk);
  }
  if (size > LARGEST_REQUEST) throw new Refusal(413, `The request is larger than ${LARGEST_REQUEST} bytes.`);
  return Buffer.concat(chunks);
}

export function checked<T>(schema: v.GenericSchema<unknown, T>, input: unknown): T {
  const result = v.safeParse(schema, input, { abortEarly: true });
  if (result.success) return result.output;
  throw new Refusal(400, `The request has no valid ${v.getDotPath(result.issues[0]) ?? 'body'}.`);
}
