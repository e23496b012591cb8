import { existsSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import js from '@eslint/js';
import { defineConfig, globalIgnores } from 'eslint/config';
import ts from 'typescript';
import tseslint from 'typescript-eslint';

const LIB = join(import.meta.dirname, 'lib');

/** The folders of lib/. Each may import only from those before it. */
const LAYERS = [
  'common',
  'protocol',
  'serialization',
  'memory',
  'rabbitmq',
  'client',
  'pool',
  'topology',
  'pipeline',
  'config',
  'publishing',
  'instances',
  'consuming',
  'partitions',
  'rpc',
  'queues',
  'database',
  'broker',
  'observability',
  'nest',
  'microservices',
  'testing',
  'dashboard',
  'cli',
];

/** The folder of lib/ that holds a path, or the file's name if it lies in lib/ itself. */
const layerOf = (path) => relative(LIB, path).split(sep)[0];
const isEntryPoint = (layer) => /^index\.[jt]s$/.test(layer);
const isFolder = (layer) => !/\.[jt]s$/.test(layer);

/** Why `file` may not import `specifier`, if it may not. */
function importProblem(file, specifier) {
  const from = layerOf(file);
  if (/^(amqplib|amqp-connection-manager)(\/|$)/.test(specifier)) return 'lib/ has its own codec';
  if (/^nestjs-amqp-broker(\/|$)/.test(specifier)) return 'import the file by its relative path';
  if (specifier.startsWith('@nestjs/') && !['nest', 'microservices', 'testing', 'dashboard'].includes(from)) {
    return 'only nest/, microservices/, testing/ and dashboard/ know of Nest';
  }
  if (specifier.startsWith('@nestjs/microservices') && from !== 'microservices') {
    return '@nestjs/microservices is an optional peer, which only microservices/ may load';
  }
  if (from === 'protocol' && /^(node:)?(net|tls|timers)(\/|$)/.test(specifier)) {
    return 'protocol/ knows nothing of sockets and timers';
  }
  if (!specifier.startsWith('.') || isEntryPoint(from)) return undefined;

  const to = layerOf(resolve(dirname(file), specifier));
  if (isEntryPoint(to)) return 'the entry point is for users';
  const unlisted = [from, to].find((layer) => isFolder(layer) && !LAYERS.includes(layer));
  if (unlisted) return `${unlisted}/ is not among the LAYERS in eslint.config.js`;
  if (from === 'client' && to === 'memory') return 'the client knows nothing of the in-memory broker';
  // A loose file in lib/ has index -1: every folder may import it, and it may import no folder.
  if (LAYERS.indexOf(to) > LAYERS.indexOf(from)) return `${to} comes after ${from} in ${LAYERS.join(', ')}`;
  return undefined;
}

const layers = {
  meta: { type: 'problem', schema: [] },
  create: (context) => ({
    'ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration, TSImportType'({
      source,
    }) {
      if (typeof source?.value !== 'string') return;
      const problem = importProblem(context.filename, source.value);
      if (problem) context.report({ node: source, message: `Do not import '${source.value}': ${problem}.` });
    },
  }),
};

/** Files that import each other, directly or not, can be understood only together. */
const LARGEST_CIRCLE = 4;

function importsOf(file) {
  const { importedFiles } = ts.preProcessFile(readFileSync(file, 'utf8'));
  const relatives = importedFiles.map(({ fileName }) => fileName).filter((name) => name.startsWith('.'));
  return relatives.map((name) => resolve(dirname(file), name.replace(/\.js$/, '.ts'))).filter(existsSync);
}

const circles = (graph = new Map()) => ({
  meta: { type: 'problem', schema: [] },
  create: (context) => ({
    Program(node) {
      const reachableFrom = (start) => {
        const found = new Set([start]);
        for (const file of found) {
          if (!graph.has(file)) graph.set(file, importsOf(file));
          for (const imported of graph.get(file)) found.add(imported);
        }
        return found;
      };
      graph.delete(context.filename);
      const circle = [...reachableFrom(context.filename)].filter((file) =>
        reachableFrom(file).has(context.filename),
      );
      if (circle.length <= LARGEST_CIRCLE) return;
      const names = circle.map((file) => relative(LIB, file)).join(', ');
      context.report({
        node,
        message: `${circle.length} files import each other in a circle, types included: ${names}.`,
      });
    },
  }),
});

export default defineConfig(
  globalIgnores(['**/dist', 'coverage']),
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      'prefer-const': ['error', { ignoreReadBeforeAssign: true }],
      '@typescript-eslint/no-explicit-any': 'off',
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', varsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
    },
  },
  {
    files: ['**/*.{js,mjs,cjs}'],
    languageOptions: {
      // The globals of the Node.js that runs the linter.
      globals: Object.fromEntries(Object.getOwnPropertyNames(globalThis).map((name) => [name, 'readonly'])),
    },
  },
  { files: ['**/*.{cjs,cts}'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  {
    files: ['**/*.test.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'MemberExpression[object.name=/^(describe.*|it|test)$/][property.name="only"]',
          message: '`.only` skips the other tests of the file.',
        },
      ],
    },
  },
  {
    files: ['lib/**/*.{ts,tsx}'],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
    plugins: { local: { rules: { layers, circles: circles() } } },
    rules: {
      'local/layers': 'error',
      'local/circles': 'error',
      'no-sequences': ['error', { allowInParentheses: false }],
      'no-restricted-syntax': [
        'error',
        { selector: 'ExportAllDeclaration', message: 'List exports by name.' },
      ],
      'no-restricted-imports': [
        'error',
        { name: 'node:process', message: "Importing it opens the app's stdin. Use the global." },
      ],
      '@typescript-eslint/await-thenable': 'error',
      '@typescript-eslint/no-explicit-any': 'error',
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-for-in-array': 'error',
      '@typescript-eslint/no-implied-eval': 'error',
      '@typescript-eslint/no-misused-promises': 'error',
      '@typescript-eslint/only-throw-error': 'error',
      '@typescript-eslint/return-await': ['error', 'error-handling-correctness-only'],
    },
  },
  {
    files: ['lib/protocol/**/*.ts'],
    rules: { 'no-restricted-globals': ['error', 'setTimeout', 'setInterval', 'setImmediate'] },
  },
);
