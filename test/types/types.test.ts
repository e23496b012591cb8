import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from '@jest/globals';

it('accepts the natural code in usage.ts, and refuses each of its mistakes', async () => {
  const script = fileURLToPath(new URL('check.js', import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [script]);
  expect(stdout).toBe('');
});
