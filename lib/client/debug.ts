import { debuglog, inspect } from 'node:util';
import { printable } from '../common/text.js';
import type { Frame } from '../protocol/frames.js';
import type { Direction } from './options.js';

const SECRET_FIELDS = ['response', 'newSecret', 'challenge'];

function show(value: unknown): string {
  return printable(inspect(value, { depth: 4, breakLength: Infinity, compact: true }));
}

function describeFrame(frame: Frame): string {
  switch (frame.type) {
    case 'method': {
      const hidden = SECRET_FIELDS.filter((key) => key in frame.fields).map((key) => [key, '[hidden]']);
      return `${frame.name} ${show({ ...frame.fields, ...Object.fromEntries(hidden) })}`;
    }
    case 'header':
      return `header for ${frame.bodySize} bytes ${show(frame.properties)}`;
    case 'body':
      return `body of ${frame.payload.length} bytes`;
    case 'heartbeat':
      return 'heartbeat';
  }
}

/** The frame listener for `NODE_DEBUG=amqp`, if that is set. */
export function debugListener(): ((direction: Direction, frame: Frame) => void) | undefined {
  const log = debuglog('amqp');
  if (!log.enabled) return undefined;
  return (direction, frame) =>
    log('%s %d %s', direction === 'in' ? '<-' : '->', frame.channel, describeFrame(frame));
}
