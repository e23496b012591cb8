// Module hooks that run TypeScript, and this package by its name, straight from the source.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const require = createRequire(import.meta.url);
const COMPILER_OPTIONS = {
  target: 'es2023',
  module: 'esnext',
  isolatedModules: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  inlineSourceMap: true,
};
const COMPILER_ID = JSON.stringify([require('typescript/package.json').version, COMPILER_OPTIONS]);
const CACHE = join(tmpdir(), `nestjs-amqp-broker-ts-${process.getuid?.() ?? 'user'}`);

export function resolve(specifier, context, nextResolve) {
  const entry = /^nestjs-amqp-broker(\/[a-z]+)?$/.exec(specifier);
  if (entry) return nextResolve(new URL(`../lib${entry[1] ?? ''}/index.ts`, import.meta.url).href, context);

  if (/^(\.{1,2}\/|file:).*\.js$/.test(specifier) && !context.parentURL?.includes('/node_modules/')) {
    const source = new URL(specifier.replace(/\.js$/, '.ts'), context.parentURL);
    if (existsSync(source)) return nextResolve(source.href, context);
  }
  return nextResolve(specifier, context);
}

export function load(url, context, nextLoad) {
  if (!url.startsWith('file:') || !url.endsWith('.ts')) return nextLoad(url, context);
  return { format: 'module', source: transpile(fileURLToPath(url)), shortCircuit: true };
}

function transpile(fileName) {
  const source = readFileSync(fileName, 'utf8');
  const cached = join(
    CACHE,
    createHash('sha256').update(`${COMPILER_ID}\0${fileName}\0${source}`).digest('hex'),
  );
  if (existsSync(cached)) return readFileSync(cached, 'utf8');

  // Loaded only on a miss: the compiler takes longer to load than a fixture takes to run.
  const { outputText, diagnostics } = require('typescript').transpileModule(source, {
    fileName,
    compilerOptions: COMPILER_OPTIONS,
    reportDiagnostics: true,
  });
  if (diagnostics.length > 0) {
    const { file, start, messageText } = diagnostics[0];
    const line = file ? file.getLineAndCharacterOfPosition(start).line + 1 : 1;
    throw new SyntaxError(`${fileName}:${line}: ${messageText.messageText ?? messageText}`);
  }
  // Renamed into place, so that a parallel process never reads half a file.
  mkdirSync(CACHE, { recursive: true, mode: 0o700 });
  writeFileSync(`${cached}.${process.pid}`, outputText);
  renameSync(`${cached}.${process.pid}`, cached);
  return outputText;
}
