// npm run build: writes ES modules to dist/esm, and CommonJS with the declarations to dist/cjs.
import { execFileSync } from 'node:child_process';
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { posix, resolve } from 'node:path';

process.chdir(resolve(import.meta.dirname, '..'));

const TSC = createRequire(import.meta.url).resolve('typescript/bin/tsc');
const compile = (...options) =>
  execFileSync(process.execPath, [TSC, '--noCheck', ...options], { stdio: 'inherit' });

rmSync('dist', { recursive: true, force: true });
compile('--declaration', 'false', '--stripInternal', 'false');
compile('--module', 'commonjs', '--moduleResolution', 'bundler', '--outDir', 'dist/cjs');
writeFileSync('dist/cjs/package.json', JSON.stringify({ type: 'commonjs' }));

/** In the source, `bundle.ts` runs a bundler. In the package it holds what that has made. */
async function bundlePage() {
  await import('./register-typescript.js');
  const { loadBundle } = await import('../lib/dashboard/bundle.js');
  const loader = `async () => (${JSON.stringify(await loadBundle())});\n`;
  writeFileSync('dist/esm/dashboard/bundle.js', `export const loadBundle = ${loader}`);
  writeFileSync('dist/cjs/dashboard/bundle.js', `exports.loadBundle = ${loader}`);
}
await bundlePage();

const pathFrom = (file, target) => `./${posix.relative(posix.dirname(file), target)}`;

/** A class with private members that is declared twice is two types, so both formats share one declaration. */
function shareTypes({ import: { types }, require: required }) {
  writeFileSync(types, `export * from '${pathFrom(types, required.default)}';\n`);
}

/** Node 20.19.0 and 22.14 see a cycle when a module is required while an import of it has yet to run. */
function preferEsm({ import: imported, require: { 'module-sync': file, default: fallback } }) {
  const source = `try {
  module.exports = require('${pathFrom(file, imported.default)}');
} catch (error) {
  if (error.code !== 'ERR_REQUIRE_CYCLE_MODULE') throw error;
  module.exports = require('${pathFrom(file, fallback)}');
}
`;
  writeFileSync(file, source);
}

const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
for (const entry of Object.values(exports).filter((target) => target.import)) {
  shareTypes(entry);
  if (!entry.require['module-sync']) {
    throw new Error(`Give ${entry.import.default} the same conditions in "exports" as the main entry point.`);
  }
  preferEsm(entry);
}
