/** The base of every error this library raises. */
export class AmqpError extends Error {
  /** Stable across releases, unlike the message: branch on this. */
  readonly code: string;

  constructor(code: string, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
    this.name = new.target.name;
  }
}

/** A value cannot be expressed in AMQP. Nothing was written. */
export class EncodeError extends AmqpError {
  constructor(message: string, options?: ErrorOptions) {
    super('ENCODE_FAILED', message, options);
  }
}

/** The peer sent bytes that are not valid AMQP 0-9-1. The connection cannot go on. */
export class ProtocolError extends AmqpError {
  constructor(
    message: string,
    /** The reply code to close the connection with. */
    readonly replyCode: number = 501,
  ) {
    super('PROTOCOL_VIOLATION', message);
  }
}

/** Something is larger or deeper than `limits` allows. */
export class LimitError extends AmqpError {
  constructor(message: string, options?: ErrorOptions) {
    super('LIMIT_EXCEEDED', message, options);
  }
}

/** Options that cannot work. The message shows the fix. */
export class ConfigError extends AmqpError {
  constructor(message: string, options?: ErrorOptions) {
    super('INVALID_CONFIG', message, options);
  }
}

/** Throw this when trying again cannot help: the message is parked at once. */
export class PermanentError extends AmqpError {
  constructor(message: string, options?: ErrorOptions & { code?: string }) {
    super(options?.code ?? 'PERMANENT_FAILURE', message, options);
  }
}
