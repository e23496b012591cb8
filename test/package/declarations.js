// The package's types as its users get them: the declaration files, with what is `@internal` stripped.
import { join, resolve } from 'node:path';
import ts from 'typescript';

export const ROOT = resolve(import.meta.dirname, '../..');

/** What a new Nest app compiles with, made fully strict. */
const APP_OPTIONS = {
  target: ts.ScriptTarget.ES2023,
  lib: ['lib.es2023.d.ts'],
  module: ts.ModuleKind.NodeNext,
  moduleDetection: ts.ModuleDetectionKind.Force,
  types: ['node'],
  strict: true,
  isolatedModules: true,
  experimentalDecorators: true,
  emitDecoratorMetadata: true,
  noEmit: true,
};

/** Compiles in memory. `files` maps a path to its text, and `entries` an import specifier to one of those paths. */
export function emitDeclarations() {
  const config = ts.readConfigFile(join(ROOT, 'tsconfig.json'), ts.sys.readFile).config;
  const { fileNames, options } = ts.parseJsonConfigFileContent(config, ts.sys, ROOT);
  const files = new Map();
  const { diagnostics } = ts
    .createProgram(fileNames, { ...options, noCheck: true, emitDeclarationOnly: true })
    .emit(undefined, (path, text) => files.set(resolve(path), text));
  if (diagnostics.length > 0) {
    throw new Error(diagnostics.map((one) => `${one.file?.fileName}: ${messageOf(one)}`).join('\n'));
  }

  const manifest = JSON.parse(ts.sys.readFile(join(ROOT, 'package.json')));
  const entries = new Map(
    Object.entries(manifest.exports)
      .filter(([, target]) => target.import)
      .map(([subpath, target]) => [manifest.name + subpath.slice(1), resolve(ROOT, target.import.types)]),
  );
  return { files, entries };
}

/** A program of the declarations and `sources`, a map of further files that are not on disk. */
export function compileAsUser({ files, entries }, sources = new Map()) {
  const texts = new Map([...files, ...sources]);
  const paths = Object.fromEntries([...entries].map(([specifier, path]) => [specifier, [path]]));
  const options = { ...APP_OPTIONS, paths };
  const host = ts.createCompilerHost(options);
  // An earlier build may lie in dist/, and must not stand in for a file that is gone.
  const built = (path) => resolve(path).startsWith(join(ROOT, 'dist'));
  host.getCurrentDirectory = () => ROOT;
  const holdsSource = (path) => [...sources.keys()].some((source) => source.startsWith(resolve(path)));
  host.directoryExists = (path) => built(path) || ts.sys.directoryExists(path) || holdsSource(path);
  host.fileExists = (path) => texts.has(resolve(path)) || (!built(path) && ts.sys.fileExists(path));
  host.readFile = (path) => texts.get(resolve(path)) ?? ts.sys.readFile(path);
  return ts.createProgram([...entries.values(), ...sources.keys()], options, host);
}

/** The compiler's complaints about one file, each with its line, counted from 1. */
export function errorsIn(program, file) {
  return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map((one) => ({
    line: file.getLineAndCharacterOfPosition(one.start ?? 0).line + 1,
    message: messageOf(one),
  }));
}

function messageOf({ code, messageText }) {
  return `TS${code}: ${ts.flattenDiagnosticMessageText(messageText, '\n')}`;
}
