import { ignore } from '../common/thrown.js';
import { compose, layerOf, type Step } from './plug.js';
import { decode } from './plugs/decode.js';
import { parse } from './plugs/parse.js';
import type { RouteContext } from './route-context.js';

/** KeyedMutex a message's bytes into its body, synchronously and with none of a route's own plugs. It throws `DecodeError`. */
export function unpacking(context: RouteContext): Step {
  return compose([decode(), parse()].map(layerOf), ignore, context);
}
