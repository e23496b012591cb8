// npm run test:docs [-- PAGE...]: type-checks the examples of the manual, and follows its relative links.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { compileAsUser, emitDeclarations, errorsIn, ROOT } from '../package/declarations.js';
import { anchors, fileNameOf, relativeLinks, typeScriptBlocks } from './markdown.js';

const read = (path) => readFileSync(path, 'utf8');

function manualPages() {
  const nested = ['docs', 'sample', 'test'].flatMap((folder) =>
    readdirSync(join(ROOT, folder), { recursive: true }).map((name) => join(folder, name)),
  );
  return ['README.md', ...nested]
    .filter((name) => name.endsWith('.md') && !name.includes('node_modules'))
    .map((name) => join(ROOT, name));
}

const TEST_GLOBALS = `declare global {
  const { it, expect, beforeEach, afterEach }: typeof import('@jest/globals');
}`;

/** Each example is a module of its own. The last one of a page with a file's name can be imported by that name. */
function typeErrors(examples) {
  function pathOf(example) {
    const { page, line } = example;
    const name = fileNameOf(example);
    if (!name) return `${page}.${line}.mts`;
    const last = examples.findLast((other) => other.page === page && fileNameOf(other) === name);
    return join(`${page}.files`, example === last ? name : `${name}.${line}.mts`);
  }
  const sources = new Map(examples.map((example) => [pathOf(example), example.code]));
  sources.set(join(ROOT, 'test-globals.mts'), TEST_GLOBALS);
  const program = compileAsUser(emitDeclarations(), sources);
  return examples.flatMap((example) =>
    errorsIn(program, program.getSourceFile(pathOf(example))).map(({ line, message }) => ({
      page: example.page,
      line: example.line + line,
      message,
    })),
  );
}

/** Whether the installed package has the file. */
const isShipped = (file) => /^(README\.md$|LICENSE$|package\.json$|docs\b)/.test(relative(ROOT, file));

function brokenLink({ page, line, target }) {
  const [path, anchor] = target.split('#').map(decodeURIComponent);
  const file = path ? resolve(dirname(page), path) : page;
  if (!existsSync(file)) return { page, line, message: `The link to ${target} leads to no file.` };
  if (isShipped(page) && !isShipped(file)) {
    return {
      page,
      line,
      message: `The link to ${target} is dead in the installed package. Name the path instead.`,
    };
  }
  if (anchor && file.endsWith('.md') && !anchors(read(file)).has(anchor)) {
    return { page, line, message: `The link to ${target} leads to no heading.` };
  }
  return [];
}

const named = process.argv.slice(2).map((page) => resolve(page));
const pages = named.length > 0 ? named : manualPages();
const collect = (find) => pages.flatMap((page) => find(read(page)).map((found) => ({ page, ...found })));
const examples = collect(typeScriptBlocks);
const links = collect(relativeLinks);
const problems = [...typeErrors(examples), ...links.flatMap(brokenLink)];

for (const { page, line, message } of problems) console.error(`${relative(ROOT, page)}:${line}: ${message}`);
console.log(
  `${pages.length} pages, ${examples.length} examples, ${links.length} links: ${problems.length} problems`,
);
process.exitCode = problems.length > 0 ? 1 : 0;
