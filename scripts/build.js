// npm run build: writes ES modules to dist/esm, and CommonJS with the declarations to dist/cjs.
import { readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { posix, resolve } from 'node:path';

process.chdir(resolve(import.meta.dirname, '..'));

const ts = createRequire(import.meta.url)('typescript');
/** Both formats read the same files. Parsing them once saves much of the time of an install from git. */
const parsedFiles = new Map();

function compile(settings) {
  const { config } = ts.readConfigFile('tsconfig.json', ts.sys.readFile);
  Object.assign(config.compilerOptions, { noCheck: true, moduleResolution: 'bundler' }, settings);
  const { options, fileNames, errors } = ts.parseJsonConfigFileContent(config, ts.sys, process.cwd());
  const host = ts.createCompilerHost(options);
  const parse = host.getSourceFile;
  host.jsDocParsingMode = ts.JSDocParsingMode.ParseNone;
  host.getSourceFile = (name, ...rest) => {
    if (!parsedFiles.has(name)) parsedFiles.set(name, parse(name, ...rest));
    return parsedFiles.get(name);
  };
  const program = ts.createProgram(fileNames, options, host);
  const problems = [
    ...errors,
    ...program.getOptionsDiagnostics(),
    ...program.getSyntacticDiagnostics(),
    ...program.emit().diagnostics,
  ];
  if (problems.length > 0) throw new Error(ts.formatDiagnostics(problems, host));
}

rmSync('dist', { recursive: true, force: true });
compile({ module: 'esnext', declaration: false, stripInternal: false });
compile({ module: 'commonjs', outDir: 'dist/cjs' });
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
