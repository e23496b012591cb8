import { isPromiseLike } from '../../common/thrown.js';
import { ConfigError } from '../../protocol/errors.js';
import { ValidationError } from '../errors.js';
import type { Message } from '../message.js';
import { plugFrom, type Plug } from '../plug.js';
import { isStandardSchema, type SchemaResult, type StandardSchema } from '../standard-schema.js';

/**
 * Either direction: checks the body and replaces it with the schema's output.
 *
 * @param schema Defaults to the route's `schema`.
 */
export function validate(schema?: StandardSchema): Plug {
  if (schema !== undefined && !isStandardSchema(schema)) {
    throw new ConfigError('validate() takes a Standard Schema, such as one from Zod or Valibot.');
  }
  return plugFrom((next, context) => {
    const standard = (schema ?? context.schema)?.['~standard'];
    if (!standard) return next;
    const proceed = (message: Message, result: SchemaResult<unknown>): void | Promise<void> => {
      if (result.issues) {
        throw new ValidationError(
          Array.from(result.issues, ({ message: text, path = [] }) => ({
            message: text,
            path: path.map((part) => String(typeof part === 'object' ? part.key : part)).join('.'),
          })),
        );
      }
      message.body = result.value;
      return next(message);
    };
    return (message) => {
      const result = standard.validate(message.body);
      return isPromiseLike(result)
        ? Promise.resolve(result).then((settled) => proceed(message, settled))
        : proceed(message, result);
    };
  });
}
