import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, 'chromium'));

export const CHROMIUM = process.env.TEST_CHROMIUM ?? onPath.find((path) => existsSync(path));

export function launchChromium() {
  if (!CHROMIUM)
    throw new Error('Install chromium, or set TEST_CHROMIUM to the path of a Chromium or Chrome.');
  return chromium.launch({ executablePath: CHROMIUM, args: ['--disable-gpu', '--disable-quic'] });
}
