// Turns one TypeScript file into JavaScript, without checking types. Jest and all spawned processes share its cache.
import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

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

/** Changes whenever the output for this file would. */
export function cacheKeyOf(fileName, source) {
  return createHash('sha256').update(`${COMPILER_ID}\0${fileName}\0${source}`).digest('hex');
}

export function transpile(fileName, source = readFileSync(fileName, 'utf8')) {
  const cached = join(CACHE, cacheKeyOf(fileName, source));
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
