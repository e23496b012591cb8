// Runs before anything is installed, so it may import only Node's own modules.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';

const root = new URL('../', import.meta.url);

// npm writes this file last, so an interrupted installation counts as missing.
if (!existsSync(new URL('node_modules/.package-lock.json', root))) {
  console.error('Installing dependencies with `npm ci`...');
  const { status } = spawnSync('npm ci --include=dev --no-audit --no-fund', {
    cwd: root,
    shell: true,
    stdio: 'inherit',
  });
  process.exitCode = status ?? 1;
}
