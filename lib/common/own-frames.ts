/** The folder of this library, as stack frames name it. Undefined in a bundle, where no frame can be told from the app's. */
const OWN_FOLDER = /^\s+at (?:.*\()?(.+[\\/])common[\\/]own-frames\.[jt]s:/m.exec(
  new Error().stack ?? '',
)?.[1];
const SCHEDULER = /node:(?:internal\/process\/task_queues|async_hooks):/;
const FRAME = /\n[ \t]+at .*/g;

/**
 * Leaves out the frames of this library and of Node's scheduler, which are the same for every failure and bury the
 * app's own. The first frame always stays, since it says where the error was made.
 */
export function withoutOwnFrames(stack: string): string {
  let isFirst = true;
  return stack.replace(FRAME, (frame) => {
    const stays = isFirst || !(SCHEDULER.test(frame) || (OWN_FOLDER && frame.includes(OWN_FOLDER)));
    isFirst = false;
    return stays ? frame : '';
  });
}
