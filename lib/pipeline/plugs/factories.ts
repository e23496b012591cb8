import { ackOnError } from './ack-on-error.js';
import { decode } from './decode.js';
import { deduplicate } from './deduplicate.js';
import { encode } from './encode.js';
import { errorQueue } from './error-queue.js';
import { format } from './format.js';
import { logIncoming, logOutgoing } from './log.js';
import { nackOnError } from './nack-on-error.js';
import { parse } from './parse.js';
import { putHeaders } from './put-headers.js';
import { requeueOnce } from './requeue-once.js';
import { retry } from './retry.js';
import { stamp } from './stamp.js';
import { validate } from './validate.js';

/** Listed without its parentheses, one of these stops the start instead of failing every message. */
export const PLUG_FACTORIES: ReadonlySet<unknown> = new Set([
  ackOnError,
  decode,
  deduplicate,
  encode,
  errorQueue,
  format,
  logIncoming,
  logOutgoing,
  nackOnError,
  parse,
  putHeaders,
  requeueOnce,
  retry,
  stamp,
  validate,
]);
