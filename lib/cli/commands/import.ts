import { createReadStream } from 'node:fs';
import { addAbortSignal } from 'node:stream';
import { quote } from '../../common/text.js';
import { reasonOf } from '../../common/thrown.js';
import { notFound, queueExists } from '../../queues/counting.js';
import { Importer } from '../../queues/importer.js';
import { readRecord } from '../../queues/record.js';
import { UsageError } from '../arguments.js';
import type { Command } from '../command.js';
import { linesOf } from '../lines.js';
import { messages } from '../present.js';

/** JSON can take six characters for a byte, and a string cannot be much longer than this. */
const LONGEST_LINE = 500_000_000;

export const importQueue: Command = {
  name: 'import',
  operands: ['<queue>'],
  summary: 'Publish the lines that export has written to a queue',
  options: ['file'],
  examples: ['import orders.error < parked.jsonl', 'import orders --file mended.jsonl'],

  async run([name], { file = '-' }, context) {
    const { terminal, runtime } = context;
    if (file === '-' && terminal.input.isTTY)
      throw new UsageError('Give the lines on standard input, or with --file.');
    await context.queue(name);
    const connection = await context.consuming();
    if (!(await queueExists(connection, name))) throw notFound(name);
    await context.publishing();

    const importer = new Importer(context.queueAccess, connection, name, context.log, terminal.signal);
    const input = addAbortSignal(terminal.signal, file === '-' ? terminal.input : createReadStream(file));
    const longest = Math.min(LONGEST_LINE, 6 * runtime.settings.limits.outgoingBody);
    let line = 1;
    try {
      for await (const text of linesOf(input, longest)) {
        if (text.includes('\ufffd')) throw new Error('it has bytes that are not UTF-8');
        if (text.trim() !== '') await importer.send(readRecord(text.trim()), line);
        if (importer.failure) break;
        line++;
      }
    } catch (cause) {
      await importer.flush();
      importer.failure ??= { line, cause };
    }
    await importer.finish();

    const { sent, failure } = importer;
    if (failure) {
      const { cause } = failure;
      const later = importer.sentAfterFailure;
      const also = later.length > 0 ? ` Of the later lines, these are among them: ${later.join(', ')}.` : '';
      const stop = `Stopped ${failure.line === undefined ? 'after the last line' : `at line ${failure.line}`}: ${reasonOf(cause).replace(/\.$/, '')}.`;
      throw new Error(`${stop} ${messages(sent)} had been sent to ${quote(name)}.${also}`, { cause });
    }
    if (sent === 0) throw new UsageError('The input has no record. Nothing was sent.');
    await context.report({ queue: name, imported: sent }, [`Imported ${messages(sent)} to ${quote(name)}.`]);
  },
};
