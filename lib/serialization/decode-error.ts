import { PermanentError } from '../protocol/errors.js';

/** A body cannot be decompressed, read as text, parsed or unwrapped. */
export class DecodeError extends PermanentError {
  constructor(message: string, options?: ErrorOptions) {
    super(message, { ...options, code: 'UNDECODABLE' });
  }
}
