import { expect, it } from '@jest/globals';
import { withoutOwnFrames } from '../../lib/common/own-frames.js';

const APP = '\n    at Shop.reserve (file:///app/shop.js:31:13)';
const SCHEDULER = '\n    at process.processTicksAndRejections (node:internal/process/task_queues:95:5)';

it('A stack keeps its first frame, the frames of the app, and frames that its message quotes', () => {
  const message = `The remote side failed${APP}${SCHEDULER}`;
  const kept = `Error: ${message}${SCHEDULER}`;

  expect(withoutOwnFrames(`${kept}${SCHEDULER}${APP}${SCHEDULER}`, message)).toBe(`${kept}${APP}`);
  expect(withoutOwnFrames('Error: no frames', 'no frames')).toBe('Error: no frames');
});
