// Module hooks that run TypeScript, and this package by its name, straight from the source.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { transpile } from './transpile.js';

/** What the package's name stands for. TEST_LIBRARY names the folder of another copy, such as an earlier release. */
const LIBRARY = pathToFileURL(process.env.TEST_LIBRARY ?? join(import.meta.dirname, '../lib')).href;

export function resolve(specifier, context, nextResolve) {
  const entry = /^nestjs-amqp-broker(\/[a-z]+)?$/.exec(specifier);
  if (entry) return resolve(`${LIBRARY}${entry[1] ?? ''}/index.js`, context, nextResolve);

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
