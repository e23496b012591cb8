// node extract-release.js COMMIT FOLDER: writes that commit's lib/ to the folder, compiled file by file.
import { execFileSync, spawnSync } from 'node:child_process';
import {
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import ts from 'typescript';

const ROOT = resolve(import.meta.dirname, '../..');
const [commit, target] = process.argv.slice(2);

function extractTo(folder) {
  const git = spawnSync('git', ['archive', commit, 'lib', 'package.json', 'tsconfig.json'], {
    cwd: ROOT,
    maxBuffer: 2 ** 28,
  });
  if (git.status !== 0) {
    throw new Error(
      `The tests need commit ${commit} from git. In a shallow clone, run "git fetch --unshallow". ${git.error ?? git.stderr}`,
    );
  }
  execFileSync('tar', ['-x', '-C', folder], { input: git.stdout });
  // The dashboard reads Preact's licence by its path.
  mkdirSync(join(folder, 'node_modules'));
  const link = join(folder, 'node_modules/preact');
  symlinkSync(relative(dirname(link), join(ROOT, 'node_modules/preact')), link);
}

function compile(folder) {
  const { compilerOptions } = JSON.parse(readFileSync(join(folder, 'tsconfig.json'), 'utf8'));
  for (const name of readdirSync(join(folder, 'lib'), { recursive: true })) {
    // The dashboard bundles its page from the source.
    if (!name.endsWith('.ts') || name.startsWith('dashboard/page/')) continue;
    const fileName = join(folder, 'lib', name);
    const { outputText } = ts.transpileModule(readFileSync(fileName, 'utf8'), {
      fileName,
      compilerOptions: { ...compilerOptions, module: 'esnext' },
    });
    writeFileSync(fileName.replace(/\.ts$/, '.js'), outputText);
    rmSync(fileName);
  }
}

mkdirSync(dirname(target), { recursive: true });
const staging = mkdtempSync(`${target}.partial-`);
try {
  extractTo(staging);
  compile(staging);
  // The folder appears whole or not at all. Of two workers that extract at once, the first wins.
  renameSync(staging, target);
} catch (error) {
  if (error.code !== 'ENOTEMPTY') throw error;
} finally {
  rmSync(staging, { recursive: true, force: true });
}
