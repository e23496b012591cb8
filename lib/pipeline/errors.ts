import { PermanentError } from '../protocol/errors.js';

/** One thing that is wrong with a body. */
export interface ValidationIssue {
  message: string;
  /** Such as `lines.0.quantity`; empty for the body as a whole. */
  path: string;
}

/** A body does not fit its schema, or a pipe refused it. */
export class ValidationError extends PermanentError {
  constructor(
    /** Everything that the schema or pipe found wrong. */
    readonly issues: readonly ValidationIssue[],
    options?: ErrorOptions,
  ) {
    const shown = issues.slice(0, 10).map(({ path, message }) => (path ? `${path}: ${message}` : message));
    const more = issues.length > shown.length ? `; and ${issues.length - shown.length} more` : '';
    super(`The body is invalid: ${shown.join('; ')}${more}`, { ...options, code: 'INVALID_MESSAGE' });
  }
}
