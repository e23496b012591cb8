import { ignore } from '../common/thrown.js';
import { compose, layerOf, type Step } from './plug.js';
import { decode } from './plugs/decode.js';
import { parse } from './plugs/parse.js';
import type { RouteContext } from './route-context.js';

/** Turns a message's bytes into its body, with none of a route's own plugs. It is synchronous unless the context has `decoding`. */
export function unpacking(context: RouteContext): Step {
  return compose([decode(), parse()].map(layerOf), ignore, context);
}
