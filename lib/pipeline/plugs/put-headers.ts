import { isPromiseLike } from '../../common/thrown.js';
import { setEntry, type FieldTable } from '../../protocol/field.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug } from '../plug.js';

/** Either direction: sets headers, given as a table or as a function of the message. */
export function putHeaders(
  headers: FieldTable | ((message: Message) => FieldTable | Promise<FieldTable>),
): Plug {
  return plugFrom((next) => {
    const proceed = (message: Message, table: FieldTable): void | Promise<void> => {
      for (const [name, value] of Object.entries(table)) setEntry(message.headers, name, value);
      return next(message);
    };
    return (message) => {
      const table = typeof headers === 'function' ? headers(message) : headers;
      return isPromiseLike(table)
        ? Promise.resolve(table).then((settled) => proceed(message, settled))
        : proceed(message, table);
    };
  });
}
