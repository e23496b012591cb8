// Installs the development packages if any is missing. It may import only Node's own modules.
import { spawnSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';

const ROOT = resolve(import.meta.dirname, '..');
const read = (file) => JSON.parse(readFileSync(join(ROOT, file), 'utf8'));
// npm writes this file last, so an interrupted installation counts as missing.
const RECORD = 'node_modules/.package-lock.json';

function isComplete() {
  if (!existsSync(join(ROOT, RECORD))) return false;
  const { packages } = read(RECORD);
  const isAt = (path) => path in packages && existsSync(join(ROOT, path));
  return ['package.json', 'test/package.json']
    .flatMap((manifest) => Object.keys(read(manifest).devDependencies))
    .every((name) => isAt(`node_modules/${name}`) || isAt(`test/node_modules/${name}`));
}

if (!isComplete()) {
  console.error('Installing the development packages...');
  // No package needs its install script, and ours would start this file again.
  const flags = '--workspaces --include-workspace-root --include=dev --no-save --ignore-scripts';
  const { status } = spawnSync(`npm install ${flags} --no-audit --no-fund`, {
    cwd: ROOT,
    shell: true,
    stdio: 'inherit',
  });
  process.exitCode = status ?? 1;
}
