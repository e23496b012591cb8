/** The folder of this library, as stack frames name it. Undefined in a bundle, where no frame can be told from the app's. */
const OWN_FOLDER = /^\s+at (?:.*\()?(.+[\\/])common[\\/]own-frames\.[jt]s:/m.exec(
  new Error().stack ?? '',
)?.[1];
const FRAME_START = '\n    at ';

/**
 * Leaves out the frames of this library and of Node's scheduler, which are the same for every failure and bury the
 * app's own. The first frame always stays, since it says where the error was made. So does all of `message`.
 */
export function withoutOwnFrames(stack: string, message = ''): string {
  const messageAt = stack.indexOf(message);
  const first = stack.indexOf(FRAME_START, messageAt < 0 ? 0 : messageAt + message.length);
  let start = first < 0 ? -1 : stack.indexOf('\n', first + 1);
  if (start < 0) return stack;
  let kept = stack.slice(0, start);
  while (start >= 0) {
    const end = stack.indexOf('\n', start + 1);
    const line = stack.slice(start, end < 0 ? undefined : end);
    if (!isOwnFrame(line)) kept += line;
    start = end;
  }
  return kept;
}

function isOwnFrame(line: string): boolean {
  if (!line.startsWith(FRAME_START)) return false;
  if (line.includes('node:internal/process/task_queues:') || line.includes('node:async_hooks:')) return true;
  return OWN_FOLDER !== undefined && line.includes(OWN_FOLDER);
}
